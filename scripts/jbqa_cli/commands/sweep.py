from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box
from rich.table import Table
from rich.text import Text

from jbqa_cli import options
from jbqa_cli.terminal import print_table, progress_bar
from jbqa_env.base.checks import one_of


@options.with_system_flags
def sweep(
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="NAME=A,B,C", help="The setting on the x axis. A second one gives panels."
        ),
    ],
    out: Annotated[Path, typer.Option(help="The folder for PDF, PNG, CSV and LaTeX.")] = Path(
        "jbqa-sweep"
    ),
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]A,B,C",
            help="A policy's folder, pretrained, a .zip or module:function, or one for each "
            "training seed. May be repeated.",
        ),
    ] = None,
    solvers: Annotated[
        list[str] | None, typer.Option(help="May be repeated. Default: fmp,search,rhc.")
    ] = None,
    option: options.SolverOptions = None,
    samples: Annotated[int, typer.Option(min=1, help="Channels at each point.")] = 200,
    metric: Annotated[
        str,
        typer.Option(help="To plot: ee, share, objective, sum_rate, total_power, jain or outage."),
    ] = "ee",
    cache: Annotated[
        Path | None, typer.Option(help="A folder for the solvers' results. Default: OUT/labels.")
    ] = None,
    best_of: Annotated[int, typer.Option(min=1, help="Samples of JBQA's own policies.")] = 1,
    polish: Annotated[float, typer.Option(min=0, help="Effort of a short search after them.")] = 0,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    scheduler: Annotated[str | None, typer.Option(help="Solve on this Dask cluster.")] = None,
    channels: options.Channels = None,
    key: options.Key = None,
    axes: options.Axes = None,
    snr_range: options.SnrRange = None,
    *,
    settings: options.Settings,
) -> None:
    """Plot methods against a setting, for a paper. A rerun solves nothing again."""
    import jbqa_agents
    from jbqa_agents.sweeps.files import check_replaceable
    from jbqa_agents.sweeps.result import METRICS

    grid = options.parse_grid(vary)
    one_of("metric", metric, METRICS)
    check_replaceable(out)
    fixed = {name: value for name, value in settings.items() if name not in grid}
    with progress_bar("Sweeping") as bar:
        result = jbqa_agents.sweep(
            grid,
            options.name_policies(policy or []),
            solvers=options.parse_solvers(options.joined(solvers) or "fmp,search,rhc", option),
            samples=samples,
            seed=seed,
            cache=cache or out / "labels",
            best_of=best_of,
            polish=polish,
            workers=workers,
            scheduler=scheduler,
            progress=bar.update,
            **fixed | options.given(channels=channels, key=key, axes=axes, snr_range=snr_range),
        )
    print_table(_table(result.summary(), list(grid), metric))
    print(f"Wrote sweep.pdf, sweep.png, sweep.csv and sweep.tex to {result.save(out, metric)}.")


def _table(lines: list[dict[str, Any]], varied: list[str], metric: str) -> Table:
    metric += "_value" * (metric in varied)
    numbers = list(dict.fromkeys([metric, f"{metric}_ci95", "share", "share_ci95"]))
    table = Table(*varied, "method", *numbers, box=box.SIMPLE_HEAD)
    for line in lines:
        names = (Text(str(line[name])) for name in (*varied, "method"))
        table.add_row(*names, *(f"{line[name]:.3f}" for name in numbers))
    return table
