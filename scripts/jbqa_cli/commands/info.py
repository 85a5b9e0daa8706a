from pathlib import Path
from typing import Annotated

import typer
from rich import box
from rich.table import Table

from jbqa_cli.terminal import print_table
from jbqa_env import SystemConfig

_ALWAYS_SHOWN = ("n_antennas", "n_users", "n_codewords", "n_chains", "avg_bits", "snr_db")


def info(data: Annotated[Path, typer.Argument(help="A dataset.")]) -> None:
    """Summarize a dataset: how it was made, and what each solver scored."""
    from jbqa_datasets import open_dataset
    from jbqa_oracle.intervals import half_interval

    dataset = open_dataset(data)
    made, defaults = dataset.settings, SystemConfig().to_dict()
    system = {
        name: value
        for name, value in dataset.config.to_dict().items()
        if name in _ALWAYS_SHOWN or value != defaults.get(name)
    }
    if made["snr_range"]:
        system["snr_db"] = "{:g} to {:g}".format(*made["snr_range"])
    print(f"{data}: {len(dataset)} rows, {data.stat().st_size / 1e6:.1f} MB")
    print(f"format {made['format_version']}, written by jbqa {made['jbqa_version']}")
    print(f"channels: {made['channel_source']}, seed {made['seed']}")
    print("system:", ", ".join(f"{name}={value}" for name, value in system.items()))

    headings = "method", "EE (bit/s/Hz/W)", "±95%", "sum rate", "objective", "converged", "options"
    table = Table(*headings, box=box.SIMPLE_HEAD)
    for method, options in made["solvers"].items():
        ee, rate, objective, converged = (
            dataset.column(f"{method}/{name}")
            for name in ("ee", "sum_rate", "objective", "converged")
        )
        figures = (
            f"{value:.3f}"
            for value in (ee.mean(), half_interval(ee), rate.mean(), objective.mean())
        )
        listed = ", ".join(f"{name}={value}" for name, value in options.items())
        table.add_row(method, *figures, f"{converged.mean():.1%}", listed)
    print_table(table)
