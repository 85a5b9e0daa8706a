import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jbqa_cli import options
from jbqa_cli.terminal import progress_bar
from jbqa_env import ProblemSource, open_source
from jbqa_env.base.spelling import option as flag
from jbqa_env.hardware import DeviceError

if TYPE_CHECKING:
    from jbqa_datasets import Dataset


@options.with_system_flags
@options.with_receiver_flags
@options.with_run_flags
def generate(
    out: Annotated[Path, typer.Argument(help="The HDF5 file to write.")],
    samples: Annotated[
        int | None,
        typer.Option(
            min=1, help="Rows in all. Default: 1000, or as many as --from or --channels holds."
        ),
    ] = None,
    old: Annotated[
        Path | None,
        typer.Option("--from", help="A dataset to copy, and to add rows or solvers to."),
    ] = None,
    alternatives: Annotated[
        int | None, typer.Option(min=0, help="Also store so many of each row's best actions.")
    ] = None,
    seed: options.FreshSeed = None,
    solvers: Annotated[
        list[str] | None,
        typer.Option(
            help="The solvers that label each row, as for jbqa solve. Default: fmp,search."
        ),
    ] = None,
    option: options.SolverOptions = None,
    channels: options.Channels = None,
    key: options.Key = None,
    axes: options.Axes = None,
    snr_range: options.SnrRange = None,
    policy: options.Policies = None,
    *,
    run: options.Run,
    hardware: options.Hardware,
    settings: options.Settings,
) -> None:
    """Write a dataset of labeled channels. After an interruption, the same command resumes."""
    import jbqa_datasets

    source: ProblemSource | jbqa_datasets.Dataset
    names, further = options.joined(solvers), None
    if old is None:
        source = open_source(settings, channels=channels, key=key, axes=axes, snr_range=snr_range)
        if samples is None:
            samples = len(source.pool.channels) if source.pool and source.pool.is_ordered else 1000
        names = names or "fmp,search"
    else:
        source = jbqa_datasets.open_dataset(old, objective=settings.pop("objective", None))
        _check_unchanged(source, settings | options.given(snr_range=snr_range))
        samples = samples or len(source)
        if channels or key or axes:
            further = open_source(source.config, channels=channels, key=key, axes=axes)
    try:
        with progress_bar("Labeling", samples) as bar:
            data = jbqa_datasets.generate(
                out,
                source,
                samples,
                solvers=options.parse_solvers(names or "", option),
                alternatives=alternatives,
                channels=further,
                policies=options.name_policies(policy),
                seed=seed,
                progress=bar.advance,
                **run,
                **hardware,
            )
    except KeyboardInterrupt:
        print("Interrupted. Run the same command again to resume.", file=sys.stderr)
        raise typer.Exit(130) from None
    except DeviceError as error:
        raise DeviceError(
            f"{error} Finished rows are kept, and the same command resumes."
        ) from None
    data.close()
    print(f"Wrote {len(data)} rows to {out}, labeled by {', '.join(data.methods)}.")
    print(f"The seed is {data.settings['seed']}.")


def _check_unchanged(data: "Dataset", settings: options.Settings) -> None:
    for name, value in settings.items():
        if name == "snr_range":
            differs = list(value) != data.snr_range
        else:
            differs = data.config.replace(**{name: value}) != data.config
        if differs:
            raise ValueError(
                f"With --from, all settings are those of {data.name}, and {flag(name)} differs. "
                "Leave it out, or label the same channels anew with --channels in place of --from."
            )
