"""Measuring a receiver's converters, so that the model predicts what it will measure."""

import contextlib
from typing import Any

import numpy as np

from jbqa_env.base.arrays import FloatArray
from jbqa_env.base.checks import checked_keywords, real_number, refuse_swapped, whole_number
from jbqa_env.base.spelling import option
from jbqa_env.channels.sources import ProblemSource
from jbqa_env.control.power import optimize_power
from jbqa_env.hardware.connection import Connection
from jbqa_env.hardware.link import Link
from jbqa_env.hardware.measurement import HEADROOM
from jbqa_env.hardware.receiver import MAX_BITS, ChainSettings, DeviceError, Receiver
from jbqa_env.system.chains import even_bits
from jbqa_env.system.config import SystemConfig, config_of
from jbqa_env.system.quantizers import UNIFORM_STEPS
from jbqa_env.system.scoring import evaluate

_BURST_SAMPLES = 8192
_MOST_DISTORTION = 0.95
_TEST_PROBLEMS = 16
# Those settings that the model is tested with. The others concern no converter, and have defaults.
_TESTED = (
    *("n_antennas", "n_users", "n_codewords", "n_chains", "avg_bits", "min_bits", "max_bits"),
    *("baseband_power", "rf_chain_power", "switch_power", "lna_power", "adc_step_energy"),
    *("sample_rate", "adc_power", "adc_distortion"),
)


def calibrate(
    receiver: str | Receiver,
    config: Any = None,
    *,
    n_samples: int = 32768,
    seed: int = 0,
    tolerance: float = 0.05,
    **options: Any,
) -> SystemConfig:
    """Measure a receiver's distortion at each resolution, and its power if it reports that.

    Gaussian samples go through all chains, and the distortion β is one minus the squared
    correlation of input and output. A reported power does not tell a chain's converters from its
    other parts. So `adc_power` then covers a whole chain, and those parts are set to zero.

    The model is then tested on a few problems. It is refused if it does not predict what is
    measured, as happens with a DC offset or with one bad chain.

    Args:
        receiver: A name, an address or a `Receiver`, as in `open_receiver`.
        config: The system to start from.
        n_samples: The number of samples for each chain and resolution.
        seed: The seed of the samples.
        tolerance: The fraction by which the measured EE may differ from the model's.
        options: `timeout`, `delay` or `impairments`, as in `Link`.

    Returns:
        The config with the measured `adc_distortion`, and perhaps `adc_power` in watts.

    Example:
        >>> config = jbqa.hardware.calibrate("bit-true", jbqa.SystemConfig(max_bits=3))
        >>> np.round(config.adc_distortion, 2)
        array([0.36, 0.12, 0.04])
    """
    refuse_swapped(receiver, SystemConfig, "calibrate(receiver, config)")
    config = SystemConfig() if config is None else config_of(config)
    if config.most_bits > MAX_BITS:
        raise ValueError(
            f"Receivers have up to {MAX_BITS} bits, not {option('max_bits', config.most_bits)}."
        )
    bursts = -(-whole_number("n_samples", n_samples, 1, 1e9) // _BURST_SAMPLES)
    stream = np.random.default_rng(whole_number("seed", seed, 0))
    tolerance = real_number("tolerance", tolerance, 0)
    device = Connection(receiver, **checked_keywords(options, ("timeout", "delay", "impairments")))
    with contextlib.closing(device) if isinstance(receiver, str) else contextlib.nullcontext():
        found = {}
        for bits in range(1, config.most_bits + 1):
            try:
                found[bits] = _measure(device, config, bits, bursts, stream)
            except (DeviceError, ValueError):
                if bits >= config.fewest_bits:
                    raise
        # A table begins at one bit. A resolution that the receiver refuses is worth nothing.
        lacking = _MOST_DISTORTION, found[config.fewest_bits][1]
        betas, watts = zip(
            *(found.get(b + 1, lacking) for b in range(config.most_bits)), strict=True
        )
        changes = {"adc_distortion": betas, "quantizer": SystemConfig.quantizer}
        if None not in watts:
            changes |= _power_model(device, config, np.array(watts))
        calibrated = SystemConfig.restore(vars(config) | changes)
        if abs(error := _prediction_error(device, calibrated, seed)) > tolerance:
            raise DeviceError(
                f"One table of distortion cannot describe {device.name}: its measured EE is "
                f"{abs(error):.0%} {'above' if error > 0 else 'below'} the calibrated model's. "
                "Look for a DC offset, noise or a bad chain, or accept this by raising "
                f"{option('tolerance')}."
            )
    return calibrated


def _prediction_error(device: Connection, calibrated: SystemConfig, seed: int) -> float:
    """How far the measured EE is from the model's, beyond what is so for ideal converters too."""
    settings = {name: getattr(calibrated, name) for name in _TESTED}
    settings["oversampling"] = -(-calibrated.n_codewords // calibrated.n_antennas)
    config = SystemConfig.restore(settings)
    ideal = SystemConfig.restore(settings | {"adc_distortion": None, "quantizer": "uniform"})
    own = Link(device.receiver, config, timeout=device.timeout, delay=device.delay)
    ratios = []
    for link, system in ((own, config), (Link("bit-true", ideal), ideal)):
        measured = predicted = 0.0
        for problem in ProblemSource(system).problems(_TEST_PROBLEMS, seed):
            allocation = optimize_power(problem, np.arange(system.n_chains), even_bits(system))
            measured += link.measure(problem, allocation, problem.random_stream(seed)).ee
            predicted += evaluate(problem, allocation).ee
        ratios.append(measured / predicted)
    return ratios[0] / ratios[1] - 1


def _settings(config: SystemConfig, bits: int, n_chains: int) -> ChainSettings:
    gain = HEADROOM / UNIFORM_STEPS[bits - 1]
    return ChainSettings(
        config.n_codewords, tuple(range(n_chains)), (bits,) * n_chains, (gain,) * n_chains
    )


def _measure(
    device: Connection, config: SystemConfig, bits: int, bursts: int, stream: np.random.Generator
) -> tuple[float, float | None]:
    """β, as its mean over the chains, and the receiver's watts."""
    settings, betas, watts = _settings(config, bits, config.n_chains), [], None
    for _ in range(bursts):
        parts = stream.standard_normal((_BURST_SAMPLES, 2 * config.n_codewords), np.float32)
        ports = (parts / np.float32(HEADROOM)).view(np.complex64)
        samples, watts = device.receive(ports, settings)
        sent, heard = ports[:, : config.n_chains].T.astype(complex), samples.T.astype(complex)
        powers = np.vecdot(sent, sent).real * np.vecdot(heard, heard).real
        betas.append(1 - np.abs(np.vecdot(sent, heard)) ** 2 / np.maximum(powers, 1e-300))
    by_chain = np.mean(betas, axis=0)
    if by_chain.max() > _MOST_DISTORTION:
        raise DeviceError(
            f"At {bits} bits, the output of chain {by_chain.argmax()} does not follow its input. "
            "Check the receiver with `jbqa conform`."
        )
    return max(float(by_chain.mean()), 0.0), watts


def _power_model(device: Connection, config: SystemConfig, watts: FloatArray) -> dict[str, Any]:
    """What is left without chains is the baseband's. One chain fewer tells how much that is."""
    count, baseband = config.n_chains, 0.0
    if count > 1:
        with contextlib.suppress(DeviceError, ValueError):  # It may insist on all its chains.
            fewer = device.configure(_settings(config, config.fewest_bits, count - 1)) or 0
            full = watts[config.fewest_bits - 1]
            baseband = float(np.clip(full - count * (full - fewer), 0, watts.min()))
    parts = dict.fromkeys(["rf_chain_power", "lna_power", "switch_power"], 0.0)
    return parts | {
        "baseband_power": baseband,
        "adc_power": ((watts - baseband) / count).tolist(),
        "adc_step_energy": SystemConfig.adc_step_energy,
    }
