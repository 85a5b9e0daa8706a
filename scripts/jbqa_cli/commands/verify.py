from pathlib import Path
from typing import Annotated

import typer

from jbqa_cli import options
from jbqa_cli.terminal import progress_bar

_DETAILED_FAULTS = 20


def verify(
    data: Annotated[Path, typer.Argument(help="A dataset.")], objective: options.Objective = None
) -> None:
    """Recompute feasibility and scores for every row. Exits with 1 if a row is wrong."""
    import jbqa_datasets

    dataset = jbqa_datasets.open_dataset(data, objective=objective)
    details: list[str] = []
    wrong = set()
    with progress_bar("Verifying", len(dataset)) as bar:
        for fault in jbqa_datasets.verify(dataset, bar.advance):
            wrong.add(fault.row)
            if len(details) < _DETAILED_FAULTS:
                details.append(f"row {fault.row}: {fault.message}")
    if not wrong:
        print(f"All {len(dataset)} rows of {data} are feasible, and their scores are right.")
        return
    print(*details, sep="\n")
    print(f"{len(wrong)} of {len(dataset)} rows are wrong: {_spans(sorted(wrong))}")
    raise typer.Exit(1)


def _spans(rows: list[int]) -> str:
    """[1, 2, 3, 7] as "1-3, 7"."""
    spans: list[list[int]] = []
    for row in rows:
        if spans and spans[-1][1] == row - 1:
            spans[-1][1] = row
        else:
            spans.append([row, row])
    return ", ".join(f"{first}-{last}" if last > first else str(first) for first, last in spans)
