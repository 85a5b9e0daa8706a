import json
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from jbqa_cli import options
from jbqa_cli.terminal import progress_bar
from jbqa_env import SystemConfig
from jbqa_env.base.outputs import check_free, new_output, optional_plot
from jbqa_env.hardware.remote import TIMEOUT
from jbqa_env.system.config import FIELDS
from jbqa_env.system.quantizers import distortion


@options.with_system_flags
def calibrate(
    receiver: Annotated[
        str, typer.Argument(help="The receiver, such as bit-true, simulated-radio or iio:URI.")
    ],
    out: Annotated[Path, typer.Option(help="The TOML file. A plot goes beside it.")] = Path(
        "bench.toml"
    ),
    samples: Annotated[
        int, typer.Option(min=1, help="Samples for each chain and resolution.")
    ] = 32768,
    timeout: Annotated[float, typer.Option(help="Seconds to wait for each answer.")] = TIMEOUT,
    delay: Annotated[int, typer.Option(min=0, help="A known delay to remove, in samples.")] = 0,
    tolerance: Annotated[
        float, typer.Option(help="The fraction by which the model may miss the measured EE.")
    ] = 0.05,
    seed: options.Seed = 0,
    *,
    settings: options.Settings,
) -> None:
    """Measure a receiver's converters, and write settings that make the model match them."""
    from jbqa_env import hardware

    settings.pop("snr_range", None)  # The converters do not depend on it.
    plot = check_free(check_free(out).with_name(f"{out.stem}.png"))
    if plot == out:
        raise ValueError("--out is the file of settings, such as bench.toml.")
    with progress_bar("Measuring"):
        config = hardware.calibrate(
            receiver,
            SystemConfig.from_dict(settings),
            n_samples=samples,
            seed=seed,
            tolerance=tolerance,
            timeout=timeout,
            delay=delay,
        )
    with new_output(out) as draft:
        draft.write_text(_as_toml(config, settings), "utf-8")
    with optional_plot(plot.name), new_output(plot) as draft:
        _plot(config, draft)
    watts = "and watts" if config.adc_power else "(it reports no watts, so those stay the model's)"
    print(f"Wrote the receiver's distortion {watts} to {out}, and a plot to {plot}.")
    print(f"Use it with --config {out}.")


def _as_toml(config: SystemConfig, given: options.Settings) -> str:
    lines = []
    for name in (name for name in FIELDS if getattr(config, name) != getattr(SystemConfig, name)):
        value: Any = given[name] if name == "objective" else getattr(config, name)
        if name == "beam_matrix":
            value = Path(given[name]).absolute().as_posix()
        lines.append(
            f"{name} = {json.dumps('none' if value is None else value, ensure_ascii=False)}\n"
        )
    return "".join(lines)


def _plot(config: SystemConfig, path: Path) -> None:
    from matplotlib.figure import Figure

    bits = np.arange(config.fewest_bits, config.most_bits + 1)
    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.semilogy(bits, config.distortion(bits), "o-", label="measured")
    axes.semilogy(bits, distortion(bits, "paper"), "--", label="the paper's model")
    axes.semilogy(bits, distortion(bits, "uniform"), ":", label="an ideal uniform quantizer")
    axes.set(xlabel="bits", ylabel="distortion β", xticks=bits)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=120)
