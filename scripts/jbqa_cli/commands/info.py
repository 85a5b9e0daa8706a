import textwrap
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from jbqa_cli.terminal import print_table
from jbqa_env import SystemConfig

_ALWAYS_SHOWN = ("n_antennas", "n_users", "n_codewords", "n_chains", "avg_bits", "snr_db")


def info(data: Annotated[Path, typer.Argument(help="A dataset.")]) -> None:
    """Summarize a dataset: how it was made, and what each solver scored."""
    from jbqa_datasets import open_dataset
    from jbqa_oracle.runner.intervals import half_interval
    from jbqa_studies.tables import fitted_table

    dataset = open_dataset(data)
    made, defaults = dataset.settings, SystemConfig().to_dict()
    system = {
        name: repr(dataset.config.beam_matrix) if name == "beam_matrix" else value
        for name, value in dataset.config.to_dict().items()
        if name in _ALWAYS_SHOWN or value != defaults.get(name)
    }
    if made["snr_range"]:
        system["snr_db"] = "{:g} to {:g}".format(*made["snr_range"])
    print(f"{data}: {len(dataset)} rows, {data.stat().st_size / 1e6:.1f} MB")
    print(f"format {made['format_version']}, written by jbqa {made['jbqa_version']}")
    print(f"channels: {made['channel_source']}, seed {made['seed']}")
    listed = ", ".join(f"{name}={value}" for name, value in system.items())
    print(textwrap.fill(f"system: {listed}", 80, subsequent_indent="  "))

    names = {
        "EE (bit/s/Hz/W)": "ee",
        "±95%": "ee",
        "sum rate": "sum_rate",
        "objective": "objective",
    }
    columns = []
    for heading, name in (names | {"converged": "converged"}).items():
        statistic: Any = half_interval if heading == "±95%" else np.mean
        values = (statistic(dataset.column(f"{method}/{name}")) for method in dataset.methods)
        columns.append(
            (heading, [format(v, ".1%" if name == "converged" else ".3f") for v in values])
        )
    print_table(fitted_table({"method": dataset.methods}, columns))
    for method, options in made["solvers"].items():
        if options:
            print(f"{method}:", ", ".join(f"{name}={value}" for name, value in options.items()))
