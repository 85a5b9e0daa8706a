"""A traffic episode so far: who was waiting, which chains were on, and the watts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jbqa_env.base.arrays import Array, IntArray
from jbqa_env.envs.rendering import pixels

WINDOW = 150  # steps that are kept


class Moment(NamedTuple):
    step: int
    files: IntArray  # [K] that wait after it
    on: int
    ready: int
    watts: float


def render(mode: str, moments: Sequence[Moment], n_steps: int, n_chains: int) -> Array | str:
    now = moments[-1]
    drawn = f", {now.watts:.2f} W" if now.step else ""
    title = f"Step {now.step} of {n_steps}: {now.files.sum()} waiting{drawn}"
    if mode != "ansi":
        return _picture(title, moments, min(n_steps, WINDOW), n_chains)
    chains = ("#" * now.ready + "+" * (now.on - now.ready)).ljust(n_chains, ".")
    return f"{title}\n files {' '.join(map(str, now.files))}\nchains {chains}\n"


def _picture(title: str, moments: Sequence[Moment], width: int, n_chains: int) -> Array:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    steps, files, on, ready, watts = map(np.array, zip(*moments, strict=True))
    figure = Figure(figsize=(9.6, 4.8), dpi=100)
    figure.suptitle(title)
    queues = figure.add_axes((0.07, 0.55, 0.82, 0.37))
    chains, power = (figure.add_axes((0.07, y, 0.82, 0.19), sharex=queues) for y in (0.32, 0.1))
    extent = (steps[0] - 0.5, steps[-1] + 0.5, -0.5, files.shape[1] - 0.5)
    image = queues.imshow(files.T, "Blues", aspect="auto", origin="lower", extent=extent)
    image.set_clim(0, max(2, files.max()))
    scale = figure.add_axes((0.9, 0.55, 0.015, 0.37))
    figure.colorbar(image, scale, label="waiting files", ticks=MaxNLocator(integer=True))
    chains.bar(steps, on, 1, color="tab:orange", label="waking")
    chains.bar(steps, ready, 1, color="tab:green", label="ready")
    chains.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handlelength=0.8)
    chains.set(ylabel="chains", ylim=(0, n_chains))
    power.plot(steps, watts, "k", drawstyle="steps-mid")
    power.set(xlabel="step", ylabel="W", ylim=(0, None))
    queues.set(ylabel="user", xlim=(extent[0], extent[0] + width))
    for axes in (queues, chains):
        axes.tick_params(labelbottom=False)
        axes.locator_params(integer=True)
    return pixels(figure)
