"""A tracking episode so far: where the energy was, what was listened to, and what is stale."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from jbqa_env.base.arrays import Array, ComplexArray, FloatArray, IntArray
from jbqa_env.envs.rendering import SHADES, pixels

WINDOW = 101  # steps that are kept

_RANGE_DB = 12
_OLDEST = 60


class Moment(NamedTuple):
    step: int
    energy_db: FloatArray  # [N] with every user scaled alike, or the nearest would hide the rest
    ages: IntArray
    bits: IntArray

    @classmethod
    def of(cls, step: int, gains: ComplexArray, ages: IntArray, bits: IntArray) -> Self:
        energy = np.abs(gains) ** 2
        shares = (energy / np.maximum(energy.sum(axis=0), 1e-300)).sum(axis=1)
        return cls(step, 10 * np.log10(np.maximum(shares, 1e-30)), ages.copy(), bits.copy())


def render(mode: str, moments: Sequence[Moment], n_steps: int, ee: float | None) -> Array | str:
    earned = "initial sweep" if ee is None else f"EE {ee:.2f} bit/s/Hz/W"
    title = f"Step {moments[-1].step} of {n_steps}: {earned}"
    return _text(title, moments[-1]) if mode == "ansi" else _picture(title, moments, n_steps)


def _text(title: str, now: Moment) -> str:
    def shaded(levels: FloatArray) -> str:
        return "".join(
            SHADES[i] for i in np.rint(levels.clip(0, 1) * (len(SHADES) - 1)).astype(int)
        )

    lines = {
        "energy": shaded(1 + now.energy_db / _RANGE_DB),
        "bits": "".join(f"{bits:x}" if bits else " " for bits in now.bits),
        "age": shaded(now.ages / _OLDEST),
    }
    return "".join([f"{title}\n", *(f"{name:>6} |{line}|\n" for name, line in lines.items())])


def _picture(title: str, moments: Sequence[Moment], n_steps: int) -> Array:
    from matplotlib.figure import Figure

    steps, energy_db, ages, bits = map(np.array, zip(*moments, strict=True))
    figure = Figure(figsize=(9.6, 4.0), dpi=100)
    figure.suptitle(title)
    extent = (steps[0] - 0.5, steps[-1] + 0.5, -0.5, ages.shape[1] - 0.5)
    span = (steps[0] - 0.5, steps[0] + min(n_steps, WINDOW - 1) + 0.5)
    times, beams = np.nonzero(bits)
    for left, values, heading, style, unit in (
        (0.06, energy_db, "True energy, users scaled alike", ("Blues", -_RANGE_DB, 0), "dB"),
        (0.56, ages, "Age of what the receiver knows", ("Greys", 0, _OLDEST), "steps"),
    ):
        axes = figure.add_axes((left, 0.13, 0.42, 0.7))
        colors, low, high = style
        image = axes.imshow(values.T, colors, aspect="auto", origin="lower", extent=extent)
        image.set_clim(low, high)
        axes.scatter(steps[times], beams, 7, "red", marker="s", linewidths=0, label="listened to")
        axes.set(title=heading, xlabel="step", ylabel="beam", xlim=span, ylim=extent[2:])
        figure.colorbar(image, ax=axes, pad=0.02, label=unit)
    figure.legend(*axes.get_legend_handles_labels(), loc="upper left", markerscale=3)
    return pixels(figure)
