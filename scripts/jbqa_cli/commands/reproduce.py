from pathlib import Path
from typing import Annotated

import typer

from jbqa_cli import options
from jbqa_cli.terminal import progress_bar
from jbqa_env import SystemConfig


@options.with_system_flags
def reproduce(
    out: Annotated[Path, typer.Option(help="The folder for PNG and CSV.")] = Path("jbqa-figures"),
    quick: Annotated[bool, typer.Option("--quick", help="Few points and few channels.")] = False,
    samples: Annotated[int | None, typer.Option(help="Channels per point. Default: 100.")] = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    cache: options.Cache = None,
    scheduler: options.Scheduler = None,
    *,
    settings: options.Settings,
) -> None:
    """Recompute the paper's figures, and test its claims on them."""
    from jbqa_studies import paper

    if "snr_range" in settings:
        raise ValueError(
            "The dataset has an snr_range, but the figures need one SNR. Add --snr-db."
        )
    config = SystemConfig.from_dict(settings)
    with progress_bar("Sweeping") as bar:
        claims = paper.reproduce(
            out,
            config,
            samples=samples,
            quick=quick,
            seed=seed,
            workers=workers,
            progress=bar.update,
            cache=cache,
            scheduler=scheduler,
        )
    for claim in claims:
        print(f"{claim.statement}: {claim.verdict}.\n  {claim.evidence}")
    print(f"Wrote the figures and their data to {out}.")
