from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import jbqa_env.channels.raytrace
from jbqa_cli import options
from jbqa_cli.terminal import progress_bar
from jbqa_env.base.seeds import MAX_SIONNA_SEED, given_or_fresh
from jbqa_env.channels.raytrace import Survey


def raytrace(
    out: Annotated[Path, typer.Argument(help="The .npz file to write.")],
    scene: Annotated[str, typer.Option(help="A scene of Sionna's, or an XML file.")] = Survey.scene,
    users: Annotated[int, typer.Option(help="Outdoor positions to trace.")] = Survey.users,
    n_antennas: Annotated[
        int, typer.Option(help="Antennas, in a line along the y axis.")
    ] = Survey.n_antennas,
    frequency: Annotated[float, typer.Option(help="The carrier, in Hz.")] = Survey.frequency,
    position: Annotated[
        tuple[float, float, float] | None,
        typer.Option(
            metavar="X Y Z", help="Position of the base station, in m. Default: above the center."
        ),
    ] = None,
    radius: Annotated[float, typer.Option(help="Radius of the cell, in meters.")] = Survey.radius,
    user_height: Annotated[
        float, typer.Option(help="Height of the users, in meters.")
    ] = Survey.user_height,
    rays: Annotated[
        int, typer.Option(help="Rays. Fewer are faster, but miss paths.")
    ] = Survey.rays,
    depth: Annotated[int, typer.Option(help="Interactions per path.")] = Survey.depth,
    seed: options.FreshSeed = None,
    routes: Annotated[int, typer.Option(help="Walks to trace, in place of --users.")] = 0,
    frames: Annotated[int, typer.Option(help="Positions on each route.")] = Survey.frames,
    stride: Annotated[float, typer.Option(help="Meters from frame to frame.")] = Survey.stride,
) -> None:
    """Trace a pool of users, or routes for tracking, with Sionna RT."""
    seed = given_or_fresh(seed, MAX_SIONNA_SEED)
    site = scene, users, n_antennas, frequency, position, radius, user_height
    survey = Survey(*site, rays, depth, seed, routes, frames, stride)
    with progress_bar("Tracing", routes or users) as bar:
        jbqa_env.channels.raytrace.raytrace(out, survey, bar.advance)
    with np.load(out) as pool:
        reached = pool["channels"].any(axis=-1)
    if routes:
        told = f"{routes} routes to {out}; rays reach {reached.mean():.0%} of their frames"
    else:
        told = f"{users} users to {out}; rays reach {reached.sum()}"
    print(f"Wrote {told}. The seed is {seed}. Use it with --channels {out}.")
