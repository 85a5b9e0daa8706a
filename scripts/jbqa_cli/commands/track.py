from pathlib import Path
from typing import Annotated, Any

import typer

from jbqa_cli import options
from jbqa_cli.terminal import print_table, progress_bar
from jbqa_env.base.checks import one_of
from jbqa_env.base.outputs import check_free
from jbqa_env.base.seeds import given_or_fresh
from jbqa_env.hardware.remote import TIMEOUT
from jbqa_env.interface import CHOICES

_RULES = "genie, delayed, planner, thompson, greedy, sweep, first-candidates, hold, random"
_SPEEDS = "1,5,10,20"


@options.with_tracking_flags
@options.with_run_flags
def track(
    out: Annotated[Path | None, typer.Option(help="A folder for JSON, CSV and plots.")] = None,
    policy: options.Policies = None,
    rules: Annotated[
        list[str] | None,
        typer.Option(help=f"Any of {_RULES}. Default: all."),
    ] = None,
    episodes: Annotated[int, typer.Option(min=1, help="Episodes for each method.")] = 100,
    speeds: Annotated[
        list[str] | None,
        typer.Option(help=f"Further speeds in m/s, or none. Default with --out: {_SPEEDS}."),
    ] = None,
    minari: Annotated[
        Path | None,
        typer.Option(help="A folder for the episodes of the first policy, or else the first rule."),
    ] = None,
    receiver: Annotated[
        str, typer.Option(help="Measure rewards through bit-true, rtl or a device's address.")
    ] = "model",
    timeout: Annotated[float, typer.Option(help="Seconds to wait for the receiver.")] = TIMEOUT,
    seed: Annotated[
        int | None,
        typer.Option(
            min=0,
            help="Default: a fixed series of test episodes, or with --minari fresh ones.",
        ),
    ] = None,
    channels: Annotated[
        str | None, typer.Option(help="A file with a time axis, or munich-routes.")
    ] = None,
    key: options.Key = None,
    axes: options.Axes = None,
    snr_range: options.SnrRange = None,
    continuous: Annotated[
        bool, typer.Option("--continuous", help="For Minari, store continuous actions.")
    ] = False,
    observation: Annotated[
        str | None, typer.Option(help="For Minari: gains, magnitudes or features.")
    ] = None,
    reward: Annotated[str | None, typer.Option(help="For Minari: objective or relative.")] = None,
    *,
    run: options.Run,
    settings: options.Settings,
) -> None:
    """Compare trackers and rules on the same episodes of JBQA-Tracking-v1."""
    from jbqa_datasets.minari_export import minari_place
    from jbqa_studies import compare_trackers, export_episodes

    for folder in filter(None, (out, minari and minari_place(minari)[0])):
        check_free(folder, folder=True)
    form = options.given(observation=observation, reward=reward)
    for name, value in form.items():
        one_of(name, value, CHOICES[name])
    if minari is None and (form or continuous):
        raise ValueError("--continuous, --observation and --reward describe what --minari stores.")
    names = options.joined(rules)
    policies = options.name_policies(policy)
    source = options.given(channels=channels, key=key, axes=axes, snr_range=snr_range)
    hardware: dict[str, Any] = {}
    if receiver != "model":
        hardware = {"receiver": receiver, "receiver_options": {"timeout": timeout}}
    with progress_bar("Tracking") as bar:
        report = compare_trackers(
            policies,
            rules=names,
            episodes=episodes,
            seed=seed if minari is None else given_or_fresh(seed),
            speeds=_parsed(options.joined(speeds) or (_SPEEDS if out and not channels else "none")),
            progress=bar.update,
            **run,
            **source | hardware | settings,
        )
    print_table(report.table())
    if out is not None:
        report.save(out)
        print(f"Wrote the table and the plots to {out}.")
    if minari is not None:
        name = next(filter(None, [*policies, *map(str.strip, (names or "").split(",")), "planner"]))
        place = export_episodes(report, name, minari, continuous=continuous, **form)
        print(f"Wrote the episodes of {name} to {place}. The first has the seed {report.seed}.")


def _parsed(speeds: str) -> list[float]:
    try:
        return [] if speeds.lower() == "none" else [float(each) for each in speeds.split(",")]
    except ValueError:
        raise ValueError(
            f"--speeds takes numbers such as {_SPEEDS}, or none, not {speeds}."
        ) from None
