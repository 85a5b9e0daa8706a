import sys
from pathlib import Path
from typing import Annotated

import typer

from jbqa_cli import options
from jbqa_cli.terminal import progress_bar
from jbqa_env import open_source


@options.with_system_flags
@options.with_run_flags
def generate(
    out: Annotated[Path, typer.Argument(help="The HDF5 file to write.")],
    samples: Annotated[
        int | None,
        typer.Option(min=1, help="Rows. Default: 1000, or all of a file of ready problems."),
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
    settings: options.Settings,
) -> None:
    """Write a dataset of labeled channels. After an interruption, the same command resumes."""
    import jbqa_datasets

    source = open_source(settings, channels=channels, key=key, axes=axes, snr_range=snr_range)
    if samples is None:
        samples = len(source.pool.channels) if source.pool and source.pool.is_ordered else 1000
    try:
        with progress_bar("Labeling", samples) as bar:
            data = jbqa_datasets.generate(
                out,
                source,
                samples,
                solvers=options.parse_solvers(options.joined(solvers) or "fmp,search", option),
                policies=options.name_policies(policy),
                seed=seed,
                progress=bar.advance,
                **run,
            )
    except KeyboardInterrupt:
        print("Interrupted. Run the same command again to resume.", file=sys.stderr)
        raise typer.Exit(130) from None
    data.close()
    print(f"Wrote {len(data)} rows to {out}, labeled by {', '.join(data.methods)}.")
    print(f"The seed is {data.settings['seed']}.")
