from pathlib import Path
from typing import Annotated, Any

import typer

from jbqa_cli import options
from jbqa_cli.terminal import progress_bar
from jbqa_env.base.seeds import MAX_SIONNA_SEED, given_or_fresh
from jbqa_env.channels.standard_models import DELAY_SPREAD, MODELS, draw_standard_channels


def channels(
    out: Annotated[Path, typer.Argument(help="The .npz file to write.")],
    model: Annotated[str, typer.Option(help=f"One of {', '.join(MODELS)}.")] = "umi",
    users: Annotated[int, typer.Option(help="Independent users to draw.")] = 600,
    n_antennas: Annotated[int, typer.Option(help="Antennas of the linear array.")] = 64,
    frequency: Annotated[float, typer.Option(help="The carrier, in Hz.")] = 28e9,
    seed: options.FreshSeed = None,
    delay_spread: Annotated[
        float, typer.Option(help="Delay spread of a CDL model, in s.")
    ] = DELAY_SPREAD,
) -> None:
    """Draw a pool of users from a channel model of 3GPP TR 38.901, with Sionna."""
    seed = given_or_fresh(seed, MAX_SIONNA_SEED)
    site: dict[str, Any] = {"users": users, "n_antennas": n_antennas, "delay_spread": delay_spread}
    with progress_bar("Drawing", users) as bar:
        draw_standard_channels(
            out, model, frequency=frequency, seed=seed, progress=bar.advance, **site
        )
    print(f"Wrote {users} users to {out}. The seed is {seed}. Use it with --channels {out}.")
    if model.lower().startswith("cdl"):
        print("A CDL has no path loss, so do not use it with --snr-db none.")
