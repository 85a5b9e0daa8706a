import textwrap
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from jbqa_cli.terminal import print_table
from jbqa_env import SystemConfig
from jbqa_env.base.arrays import Array
from jbqa_env.hardware.bench import name_of

_ALWAYS_SHOWN = ("n_antennas", "n_users", "n_codewords", "n_chains", "avg_bits", "snr_db")


def info(
    data: Annotated[Path, typer.Argument(help="A dataset.")],
    card: Annotated[
        bool, typer.Option("--card", help="Print a dataset card in Markdown, for publishing.")
    ] = False,
) -> None:
    """Summarize a dataset: how it was made, and what each solver scored."""
    from jbqa_datasets import open_dataset
    from jbqa_oracle.runner.intervals import half_interval
    from jbqa_studies import dataset_card
    from jbqa_studies.tables import Format, table_of

    dataset = open_dataset(data)
    if card:
        print(dataset_card(dataset), end="")
        return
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
    print(f"channels: {dataset.describe_channels()}")
    if dataset.is_measured:
        print(f"measured through {name_of(made)}", made["receiver_options"] or "")
    listed = ", ".join(f"{name}={value}" for name, value in system.items())
    print(textwrap.fill(f"system: {listed}", 80, subsequent_indent="  "))

    formats: dict[str, Format] = {"ee": ("EE (bit/s/Hz/W)", "{:.3f}"), "half": ("±95%", "{:.3f}")}
    formats |= {"sum_rate": ("sum rate", "{:.3f}"), "objective": ("objective", "{:.3f}")}
    formats |= {"measured_ee": ("measured EE", "{:.3f}"), "converged": ("converged", "{:.1%}")}
    rows = [
        {"method": method, "half": half_interval(dataset.column(f"{method}/ee"))}
        | {
            name: dataset.column(f"{method}/{name}").mean()
            for name in formats
            if f"{method}/{name}" in dataset.columns
        }
        for method in dataset.methods
    ]
    print_table(table_of(rows, ["method"], formats))
    for method, options in made["solvers"].items():
        if options:
            print(f"{method}:", ", ".join(f"{name}={value}" for name, value in options.items()))
    for method in dataset.methods:
        if f"{method}/upper_bound" in dataset.columns:
            names = "upper_bound", "objective", "converged"
            print(f"{method}:", _proven(*(dataset.column(f"{method}/{name}") for name in names)))
    if dataset.alternatives:
        first, last = dataset.column("alternatives/reward")[:, [0, -1]].mean(axis=0)
        print(
            f"{dataset.alternatives} alternatives, with mean rewards of {first:.3f} to {last:.3f}"
        )


def _proven(bounds: Array, objectives: Array, converged: Array) -> str:
    """Gaps are rounded up, so that they hold as they are printed."""
    ratios = np.divide(bounds, objectives, np.where(bounds > 0, np.inf, 1), where=objectives > 0)
    gaps, is_proven = np.ceil(1e6 * (ratios - 1)) / 1e4, converged.astype(bool)
    text = f"{is_proven.sum()} of {len(gaps)} rows are proven"
    if is_proven.any():
        text += f" to a gap of {gaps[is_proven].max():g}%"
    if not is_proven.all():
        text += f". The others have gaps of up to {np.ceil(gaps[~is_proven].max()):g}%"
    return f"{text}."
