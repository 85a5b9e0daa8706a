import sys
from pathlib import Path
from typing import Annotated

import typer

from jbqa_cli import options
from jbqa_cli.terminal import print_table, progress_bar
from jbqa_env.base.outputs import check_free


@options.with_receiver_flags
@options.with_run_flags
def evaluate(
    data: Annotated[Path, typer.Argument(help="A dataset of test channels.")],
    out: Annotated[Path | None, typer.Option(help="A folder for JSON, CSV and plots.")] = None,
    policy: options.Policies = None,
    solvers: Annotated[
        list[str] | None,
        typer.Option(
            help="Solvers to add to the dataset's. Default: fmp, search, best-action and baselines."
        ),
    ] = None,
    option: options.SolverOptions = None,
    rows: Annotated[
        int | None, typer.Option(min=1, help="Use only so many of the first rows.")
    ] = None,
    objective: options.Objective = None,
    *,
    run: options.Run,
    hardware: options.Hardware,
) -> None:
    """Compare policies, solvers and baselines on a dataset's channels."""
    if out is not None:
        check_free(out, folder=True)
    methods = options.joined(solvers)
    if option and methods is None:
        raise ValueError("--option needs --solvers, to name the methods that run.")

    from jbqa_datasets import open_dataset
    from jbqa_studies import compare

    dataset = open_dataset(data, objective=objective)
    with progress_bar("Evaluating") as bar:
        report = compare(
            dataset,
            options.name_policies(policy),
            solvers=None if methods is None else options.parse_solvers(methods, option),
            rows=rows,
            progress=bar.update,
            **hardware,
            **run,
        )
    print_table(report.table())
    for warning in report.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    if out is not None:
        report.save(out)
        print(f"Wrote the table and the plots to {out}.")
