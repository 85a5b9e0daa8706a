"""Settings that contradict each other, and settings that another leaves without effect."""

import math
from typing import TYPE_CHECKING

from jbqa_env.base.spelling import option
from jbqa_env.system.quantizers import FINEST_BITS
from jbqa_env.system.variations import check_supported, settings_that_affect

if TYPE_CHECKING:
    from jbqa_env.system.config import SystemConfig


def idle_settings(config: "SystemConfig") -> dict[str, str]:
    """The settings that have no effect because of others, each with the reason."""
    replaced = {
        "snr_db": ("noise_dbm", "noise_figure_db"),
        "objective": {*settings_that_affect(config, "objective")} - {"objective"},
        "adc_distortion": ("quantizer",),
        "adc_power": ("adc_step_energy",),
    }
    idle = {
        name: f"{other} takes its place while it is not None"
        for other, names in replaced.items()
        for name in names
        if getattr(config, other) is not None
    }
    if config.n_codewords == config.n_beams:
        idle["codebook"] = "every beam is a codeword"
    if config.n_subcarriers == 1:
        idle["delay_spread"] = "n_subcarriers is 1"
    if not config.n_sleepers:
        idle["sleep_power"] = "no chain has min_bits=0"
    if reason := idle.get("min_rate") if config.min_rate else "there is no min_rate":
        idle["admission_control"] = idle["rate_margin"] = reason
    if config.csi_error_db is None:
        idle["rate_margin"] = "there is no csi_error_db"
        idle["detector_csi"] = "there is no csi_error_db, unless each Problem is given an estimate"
    return idle


def check_same_system(theirs: "SystemConfig", ours: "SystemConfig", guest: str, host: str) -> None:
    """Refuse to let a `guest`, such as a problem, be scored by a `host` of another system."""
    # With a margin, the estimate's error also sets the rates that power control aims at.
    free = {*settings_that_affect(ours, "gains", "channel model")}
    free -= {"csi_error_db"} if ours.rate_margin else set()
    for name, value in vars(theirs).items():
        if name not in free and value != getattr(ours, name):
            raise ValueError(
                f"The {guest} has {name}={value!r}, but this {host} has {getattr(ours, name)!r}. "
                f"Give both the same {name}."
            )


def check_consistent(config: "SystemConfig") -> None:
    _require_order(config, "n_chains", "n_codewords", "each chain needs a codeword of its own")
    _check_beams(config)
    _require_order(config, "min_distance", "cell_radius", "users stand between them")
    _check_bit_limits(config)
    _check_receiver(config)
    check_supported("Scoring", config)
    if config.n_user_antennas > 1:
        check_supported("A user with several antennas", config)
    if config.n_subcarriers > 1 and config.sample_rate >= 2 * config.carrier_frequency:
        raise ValueError(
            f"A band of sample_rate={config.sample_rate:g} Hz around carrier_frequency="
            f"{config.carrier_frequency:g} Hz would reach below zero. Set {option('sample_rate')} "
            f"below {2 * config.carrier_frequency:g}, or raise {option('carrier_frequency')}."
        )


def _check_receiver(config: "SystemConfig") -> None:
    if config.noise_figure_db is not None and config.noise_dbm != type(config).noise_dbm:
        raise ValueError("noise_figure_db takes the place of noise_dbm. Give only one of them.")
    if config.detector == "sic" and config.detector_csi == "estimate":
        raise ValueError(
            "detector='sic' cannot be built from an estimate, since it would cancel with the wrong "
            f"channel. Choose another detector, or pass {option('detector_csi', 'true')}."
        )


def _check_beams(config: "SystemConfig") -> None:
    if config.has_orthogonal_beams:
        _require_order(config, "n_codewords", "n_antennas", "the DFT has one beam per antenna")
    elif config.beam_matrix is not None:
        if config.oversampling > 1:
            raise ValueError("beam_matrix takes the place of the DFT. Leave out oversampling.")
        if (shape := config.beam_matrix.shape)[0] != config.n_antennas:
            fix = "Transpose it" if shape[1] == config.n_antennas else "Change n_antennas"
            raise ValueError(
                f"beam_matrix has shape {shape}, but needs a row for each of the "
                f"{config.n_antennas} antennas. {fix}."
            )
    if config.n_codewords > config.n_beams:
        source = "oversampling gives" if config.beam_matrix is None else "beam_matrix has"
        raise ValueError(
            f"{source} {config.n_beams} beams, fewer than n_codewords={config.n_codewords}. "
            "Lower n_codewords."
        )


def _check_bit_limits(config: "SystemConfig") -> None:
    if config.chains_are_alike:
        _require_order(config, "min_bits", "max_bits", "no resolution lies between them")
        _require_order(config, "min_bits", "avg_bits", "the bit budget is below the minimum")
    else:
        fewest, most = config.bit_limits
        if (is_empty := fewest > most).any():
            chain = is_empty.argmax()
            raise ValueError(
                f"Chain {chain} has min_bits={fewest[chain]} and max_bits={most[chain]}: no "
                "resolution lies between them. Lower its min_bits or raise its max_bits."
            )
        if fewest.sum() > config.bit_budget:
            needed = math.ceil(1e4 * fewest.mean() - 1e-6) / 1e4
            raise ValueError(
                f"min_bits sum to {fewest.sum()}, over the budget of {config.bit_budget} bits "
                f"({config.n_chains} chains at avg_bits={config.avg_bits:g}). Raise avg_bits to "
                f"{needed:g}, or lower min_bits."
            )
    for name in ("adc_distortion", "adc_power"):
        if (table := getattr(config, name)) and len(table) < config.most_bits:
            raise ValueError(
                f"{name} has {len(table)} entries, but needs one for each resolution up to "
                f"max_bits={config.max_bits}. Add entries, or lower max_bits."
            )
    if config.adc_distortion is None and config.most_bits > FINEST_BITS[config.quantizer]:
        raise ValueError(
            f"max_bits={config.max_bits} is beyond the {config.quantizer!r} quantizer's table. "
            f"Lower it to {FINEST_BITS[config.quantizer]}, or use quantizer='paper'."
        )


def _require_order(config: "SystemConfig", small: str, large: str, reason: str) -> None:
    if getattr(config, small) > getattr(config, large):
        raise ValueError(
            f"{small}={getattr(config, small):g} exceeds {large}={getattr(config, large):g}: "
            f"{reason}. Lower {small} or raise {large}."
        )
