from pathlib import Path
from typing import Annotated

import typer

from jbqa_cli.terminal import progress_bar


def merge(
    datasets: Annotated[list[Path], typer.Argument(help="Datasets of one system, in order.")],
    out: Annotated[Path, typer.Option(help="The HDF5 file to write.")],
) -> None:
    """Join datasets into a new file. They need the same settings and solvers."""
    from jbqa_datasets import concatenate_datasets

    with progress_bar("Joining") as bar:
        data = concatenate_datasets(datasets, out, progress=bar.update)
    data.close()
    print(f"Wrote {len(data)} rows to {out}, labeled by {', '.join(data.methods)}.")
