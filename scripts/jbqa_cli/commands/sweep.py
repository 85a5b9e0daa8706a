from pathlib import Path
from typing import Annotated

import typer

from jbqa_cli import options
from jbqa_cli.terminal import print_table, progress_bar
from jbqa_env.base.checks import one_of


@options.with_system_flags
@options.with_receiver_flags
@options.with_run_flags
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
    policy: options.Policies = None,
    solvers: Annotated[
        list[str] | None, typer.Option(help="Solvers, as for jbqa solve. Default: fmp,search,rhc.")
    ] = None,
    option: options.SolverOptions = None,
    samples: Annotated[int, typer.Option(min=1, help="Channels at each point.")] = 200,
    metric: Annotated[
        str,
        typer.Option(
            help="The metric to plot: ee, share, objective, sum_rate, total_power, jain, outage, "
            "mbit_per_joule, all_rates_met, users_served, active_chains, seconds, "
            "outage_probability, ber, rates, or with a receiver measured_ee, model_ee or "
            "model_power."
        ),
    ] = "ee",
    x: Annotated[
        str | None, typer.Option("--x", help="A metric for the x axis, such as sum_rate.")
    ] = None,
    rate_threshold: Annotated[
        float | None,
        typer.Option(min=0, help="The rate below which outage_probability counts, in bit/s/Hz."),
    ] = None,
    modulation: Annotated[str | None, typer.Option(help="For ber: qpsk, 16qam or 64qam.")] = None,
    bands: Annotated[
        bool | None, typer.Option(help="Draw the 95% intervals. Default: for up to four methods.")
    ] = None,
    name: Annotated[str, typer.Option(help="The name of the files in the folder.")] = "sweep",
    seed: options.TestSeed = None,
    channels: options.Channels = None,
    key: options.Key = None,
    axes: options.Axes = None,
    snr_range: options.SnrRange = None,
    *,
    run: options.Run,
    hardware: options.Hardware,
    settings: options.Settings,
) -> None:
    """Plot methods against a setting, for a paper. A rerun reuses the rows in OUT/labels."""
    import jbqa_studies
    from jbqa_oracle.runner.scores import METRICS
    from jbqa_studies.sweeps.files import SUFFIXES, check_replaceable

    grid = options.parse_grid(vary)
    one_of("metric", x or "ee", METRICS)
    if modulation is not None:
        from jbqa_env.hardware.simulation import MODULATIONS

        one_of("modulation", modulation, MODULATIONS)
    if (
        "outage_probability" in (metric, x)
        and rate_threshold is None
        and "min_rate" not in settings | grid
    ):
        raise ValueError("Without --min-rate, outage_probability needs --rate-threshold.")
    check_replaceable(out, name, grid)
    fixed = {setting: value for setting, value in settings.items() if setting not in grid}
    if grid.keys() & {"snr_db", "noise_dbm", "noise_figure_db"}:
        fixed.pop("snr_range", None)  # That of a dataset gives way.
    run["cache"] = run["cache"] or out / "labels"
    with progress_bar("Sweeping") as bar:
        result = jbqa_studies.sweep(
            grid,
            options.name_policies(policy),
            solvers=options.parse_solvers(options.joined(solvers) or "fmp,search,rhc", option),
            samples=samples,
            seed=seed,
            metrics=[metric, x or "ee"],
            progress=bar.update,
            **run,
            **hardware,
            **fixed | options.given(channels=channels, key=key, axes=axes, snr_range=snr_range),
        )
    details = options.given(rate_threshold=rate_threshold, modulation=modulation)
    print_table(result.table("sum_rate" if metric == "rates" else metric, **details))
    result.save(out, metric, name=name, x=x, bands=bands, **details)
    written = (name + suffix for suffix in SUFFIXES if (out / (name + suffix)).exists())
    print(f"Wrote {', '.join(written)} to {out}.")
