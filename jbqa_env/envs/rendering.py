"""An episode as a picture or text: who is heard on which beam, what was chosen, and the watts."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jbqa_env.base.arrays import Array, FloatArray
from jbqa_env.system.allocation import Allocation
from jbqa_env.system.beamspace import band_energy
from jbqa_env.system.consumption import fixed_power, power_breakdown
from jbqa_env.system.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

RENDER_MODES = ["rgb_array", "ansi"]

_RANGE_DB = 40
SHADES = " .:-=+*#%@"


def render(mode: str, problem: Problem, paid: Mapping[str, Any]) -> Array | str:
    """`paid` is the info of the episode's last step, or empty before it."""
    config = problem.config
    allocation = Allocation(paid["codewords"], paid["bits"], paid["powers"]) if paid else None
    bits = np.zeros(config.n_codewords, dtype=int)
    if allocation is None:
        title, watts = "Waiting for an allocation", fixed_power(config)
    else:
        bits[allocation.codewords] = allocation.bits
        watts = power_breakdown(allocation, config)
        title = f"EE {paid['ee']:.2f} bit/s/Hz/W, sum rate {paid['sum_rate']:.2f} bit/s/Hz"
    energy = band_energy(problem.gains, config).reshape(config.n_codewords, config.n_users, -1)
    snr_db = 10 * np.log10(np.maximum(energy.sum(axis=2), 1e-60))
    return (_text if mode == "ansi" else _picture)(title, snr_db, bits, watts)


def _text(title: str, snr_db: FloatArray, bits: Array, watts: dict[str, float]) -> str:
    levels = np.clip(1 + (snr_db - snr_db.max()) / _RANGE_DB, 0, 1) * (len(SHADES) - 1)
    lines = [title, "codeword  bits  energy per user"]
    for codeword, row in enumerate(np.rint(levels).astype(int)):
        shades = "".join(SHADES[level] for level in row)
        lines.append(f"{codeword:8d}  {bits[codeword] or '-':>4}  |{shades}|")
    lines.append(", ".join(f"{part} {value:.3f} W" for part, value in watts.items()))
    return "\n".join(lines) + "\n"


def _picture(title: str, snr_db: FloatArray, bits: Array, watts: dict[str, float]) -> Array:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9.6, 4.0), dpi=100)
    figure.suptitle(title)
    heat = figure.add_axes((0.06, 0.13, 0.38, 0.7))
    image = heat.imshow(snr_db, aspect="auto", vmin=snr_db.max() - _RANGE_DB, cmap="magma")
    heat.set(title="SNR at full power (dB)", xlabel="user", ylabel="codeword")
    heat.locator_params(integer=True)
    figure.colorbar(image, ax=heat, pad=0.02)
    _draw_bits(figure.add_axes((0.46, 0.13, 0.17, 0.7), sharey=heat), bits)
    _draw_watts(figure.add_axes((0.74, 0.13, 0.24, 0.7)), watts)
    return pixels(figure)


def pixels(figure: "Figure") -> Array:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas: Any = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def _draw_bits(axes: "Axes", bits: Array) -> None:
    chosen = np.flatnonzero(bits)
    axes.bar_label(axes.barh(chosen, bits[chosen], color="tab:blue"), padding=2)
    axes.set(title="Chosen beams", xlabel="bits", xlim=(0, max(8, bits.max()) + 1))
    axes.tick_params(labelleft=False)


def _draw_watts(axes: "Axes", watts: dict[str, float]) -> None:
    bars = axes.barh(list(watts), list(watts.values()), color="tab:orange")
    axes.bar_label(bars, fmt="%.3f", padding=2)
    axes.set(title=f"Power, {sum(watts.values()):.2f} W", xlabel="W")
    axes.margins(x=0.3)
    axes.invert_yaxis()
