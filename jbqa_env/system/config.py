"""The system: array, users, converters and what each part consumes."""

import dataclasses
import json
import math
import operator
import reprlib
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from jbqa_env.base.arrays import FloatArray, IntArray, from_tensors
from jbqa_env.base.checks import (
    CheckedFields,
    NoEffectWarning,
    checked_keywords,
    choice_field,
    flag_field,
    number_field,
    optional_field,
    real_number,
    shows_fields,
    warn,
)
from jbqa_env.system.codebooks import checked_beams
from jbqa_env.system.consistency import check_consistent, idle_settings
from jbqa_env.system.custom import (
    check_recorded,
    checked_objective,
    objective_record,
)
from jbqa_env.system.defaults import FOLLOWERS, followed_values, given_in_record, merged
from jbqa_env.system.quantizers import FINEST_BITS, checked_table, distortion
from jbqa_env.system.variations import Role, roles_of

MAX_ANTENNAS = 4096
MAX_USERS = 512
MAX_USER_ANTENNAS = 16
MAX_CODEWORDS = 1024
MAX_CHAINS = 256
MAX_SUBCARRIERS = 1024
MAX_SNR_DB = 100.0
DETECTORS = ("mmse", "zf", "mrc", "sic")

_THERMAL_DBM = -174.0  # in each hertz

# The fields of numbers that have the usual roles.
_size = partial(number_field, role=Role("spaces"))
_gains = partial(number_field, role=Role("gains"))
_paths = partial(number_field, role=Role("channel model"))
_scores = partial(number_field, role=Role("scores"))
_power_model = partial(number_field, role=Role("scores", "power model"))


@shows_fields
@dataclass(frozen=True, kw_only=True)
class SystemConfig(CheckedFields):
    """All settings of the system, as keywords.

    The defaults are the paper's where it gives a value, and otherwise our assumptions. A limit that
    is given for each user or chain becomes a tuple, or one number if all entries are equal.

    Some settings that you leave out follow those that you give. A noise power or a noise figure
    selects the link budget. With an estimate, the detector knows only the estimate. Minimum rates
    turn admission control on, and with an estimate they get a margin.

    Example:
        >>> config = jbqa.SystemConfig(n_chains=6, avg_bits=2.5)
        >>> config.bit_budget, config.replace(min_rate=0.5).admission_control
        (15, True)
    """

    __slots__ = ("_given",)  # Which settings were given is no part of the value.
    if TYPE_CHECKING:
        _given: frozenset[str] = dataclasses.field(init=False)

    n_antennas: int = _gains(64, 1, MAX_ANTENNAS, "Antennas at the base station, N.")
    n_users: int = _size(12, 1, MAX_USERS, "Number of users, K.")
    n_user_antennas: int = number_field(
        1, 1, MAX_USER_ANTENNAS, "Antennas of each user, T.", role=Role("spaces", "user antennas")
    )
    n_codewords: int = _size(12, 1, MAX_CODEWORDS, "Number of candidate beams, S.")
    n_chains: int = _size(8, 1, MAX_CHAINS, "Number of RF chains, M.")
    avg_bits: float = _size(3.0, 0, 64, "Bit budget per chain. It may be a fraction.")
    min_bits: int | tuple[int, ...] = _size(
        1, 0, 12, "Coarsest ADC resolution, or one per chain. At 0, a chain may sleep.", "n_chains"
    )
    max_bits: int | tuple[int, ...] = _size(
        8, 1, 12, "Finest ADC resolution, or one per chain.", "n_chains"
    )
    snr_db: float | None = _gains(
        10.0, -MAX_SNR_DB, MAX_SNR_DB, "Mean SNR per antenna and user, dB. None selects noise_dbm."
    )
    kappa: float = number_field(
        1.0,
        0,
        1,
        "Exponent of the power in the objective. 1 gives the EE, and 0 the sum rate.",
        role=Role("objective"),
    )
    quantizer: str = choice_field(
        "paper", tuple(FINEST_BITS), "Distortion model of the ADCs.", role=Role("scores")
    )
    codebook: str = choice_field(
        "strongest", ("strongest", "even"), "Which DFT beams are codewords.", role=Role("gains")
    )

    n_paths: int = _paths(10, 1, 1000, "Paths per user in the channel model, L.")
    cell_radius: float = _paths(200.0, 0.1, 1e5, "Distance of the farthest user, m.")
    min_distance: float = _paths(10.0, 0.1, 1e5, "Distance of the nearest user, m.")
    shadowing_db: float = _paths(1.0, 0, 20, "Standard deviation of the shadowing, dB.")
    max_power_dbm: float | tuple[float, ...] = _scores(
        10.0, -60, 90, "Transmit power limit in dBm, or one per user.", "n_users"
    )
    noise_dbm: float = _gains(-100.0, -250, 90, "Noise power when snr_db is none, dBm.")

    baseband_power: float = _scores(0.2, 0, 1e4, "Power of the baseband processor, W.")
    rf_chain_power: float = _scores(0.04, 0, 1e4, "Power of each RF chain, W.")
    switch_power: float = _scores(0.005, 0, 1e4, "Power of each beam switch, W.")
    lna_power: float = _scores(0.02, 0, 1e4, "Power of each low-noise amplifier, W.")
    phase_shifter_power: float = _scores(0.01, 0, 1e4, "Power of each phase shifter in phc, W.")
    adc_step_energy: float = _scores(9e-12, 1e-18, 1e-3, "Energy per ADC conversion step, J.")
    sample_rate: float = _scores(1e9, 1, 1e13, "Sampling rate of the ADCs, and bandwidth, Hz.")

    fairness: float = number_field(
        0.0,
        0,
        10,
        "The α of α-fairness. 0 gives the sum rate, and 1 proportional fairness.",
        role=Role("objective", "fairness"),
    )
    min_rate: float | tuple[float, ...] = number_field(
        0.0,
        0,
        100,
        "Minimum rate in bit/s/Hz, or one per user.",
        "n_users",
        role=Role("objective", "minimum rates"),
    )
    objective: Any = optional_field(
        checked_objective,
        "A function of rates and total watts to maximize, as module:function.",
        role=Role("objective", "own objective"),
    )
    amplifier_efficiency: float = _power_model(1.0, 1e-3, 1, "Efficiency of the users' amplifiers.")
    user_circuit_power: float = _power_model(0.0, 0, 1e4, "Power of each user's circuits, W.")
    adc_distortion: tuple[float, ...] | None = optional_field(
        checked_table(1),
        "Distortion factor β at 1, 2, ... bits, in place of that of the quantizer.",
        is_list=True,
        role=Role("scores", "power model"),
    )
    adc_power: tuple[float, ...] | None = optional_field(
        checked_table(1e6),
        "Watts of a chain's two converters at 1, 2, ... bits.",
        is_list=True,
        role=Role("scores", "power model"),
    )
    oversampling: int = number_field(
        1, 1, 64, "DFT beams per antenna.", role=Role("scores", "codebook")
    )
    beam_matrix: Any = optional_field(
        checked_beams,
        "Your own beams: a matrix of antennas by beams, or its file.",
        role=Role("scores", "codebook"),
    )
    csi_error_db: float | None = number_field(
        None,
        -100,
        40,
        "Power of the estimation error relative to the channel, dB.",
        role=Role("gains", "estimate"),
    )
    n_subcarriers: int = number_field(
        1, 1, MAX_SUBCARRIERS, "Subcarriers across the band, F.", role=Role("spaces", "wideband")
    )
    delay_spread: float = number_field(
        66e-9,
        0,
        1e-3,
        "Mean delay of the model's paths, s.",
        role=Role("channel model", "channel model"),
    )
    carrier_frequency: float = number_field(
        28e9, 1e6, 1e30, "Carrier frequency, Hz.", role=Role("scores", "channel model")
    )

    sleep_power: float = number_field(
        0.0, 0, 1e4, "Power of each sleeping chain, W.", role=Role("scores", "receiver constants")
    )
    detector: str = choice_field(
        "mmse",
        DETECTORS,
        "The detector that separates the users after the ADCs.",
        role=Role("scores", "other detectors"),
    )
    detector_csi: str = choice_field(
        "true",
        ("true", "estimate"),
        "Whether the detector knows the true channel, or only its estimate.",
        role=Role("scores", "estimated detector"),
    )
    admission_control: bool = flag_field(
        "Turn away users who cannot have their min_rate.", role=Role("scores", "admission control")
    )
    noise_figure_db: float | None = number_field(
        None,
        0,
        100,
        "Noise figure, dB. It sets the noise from the bandwidth, in place of noise_dbm.",
        role=Role("gains", "receiver constants"),
    )
    rate_margin: float = number_field(
        0.0,
        0,
        100,
        "Margin on the SINR that min_rate needs, in multiples of the estimate's RMS error.",
        role=Role("scores", "minimum rates"),
    )

    user_weights: float | tuple[float, ...] = number_field(
        1.0,
        0,
        1e12,
        "Weight of each user's rate in the objective. A user of weight 0 is absent.",
        "n_users",
        role=Role("objective", "user weights"),
    )

    if not TYPE_CHECKING:  # as in `CheckedFields`

        def __new__(cls, *_: Any, **values: Any) -> Self:
            config = super().__new__(cls, **values)
            config._note_given(values)
            return config

    def __post_init__(self) -> None:
        self._resolve()
        self.warn_if_idle(FIELDS)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_given": sorted(self.given)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state.get(name, usual) for name, usual in _DEFAULTS.items()})
        self._note_given(state["_given"] if "_given" in state else given_in_record(self))

    def _note_given(self, names: Iterable[str]) -> None:
        object.__setattr__(self, "_given", frozenset(names))

    @property
    def given(self) -> dict[str, Any]:
        """The settings that were given. The others are at their defaults, or follow these."""
        return {name: value for name, value in vars(self).items() if name in self._given}

    def warn_if_idle(self, names: Iterable[str], idle: Mapping[str, str] | None = None) -> None:
        """Warn of each of these settings that is not at its default, and yet has no effect.

        Args:
            idle: more settings that have none where the config is used, each with the reason.
        """
        reasons = idle_settings(self) | dict(idle or {})
        for name in (name for name in names if name in reasons):
            if getattr(self, name) != getattr(SystemConfig, name):
                warn(f"{name} has no effect, because {reasons[name]}.", NoEffectWarning)

    def _resolve(self) -> None:
        """Check the values, and fill in those that follow them."""
        super().__post_init__()
        if len(given := self.given) == len(FIELDS):
            self._note_given(given_in_record(self))
        else:
            vars(self).update(followed_values(self, given) | given)
        check_consistent(self)

    def distortion(self, bits: ArrayLike) -> FloatArray:
        """β of this system's converters at these bits."""
        return distortion(bits, self.adc_distortion or self.quantizer)

    @property
    def n_streams(self) -> int:
        """K·T: the antennas of all users, and so the columns of a channel."""
        return self.n_users * self.n_user_antennas

    @property
    def channel_shape(self) -> tuple[int, ...]:
        """[N, K·T], or with several subcarriers [F, N, K·T]."""
        return (self.n_subcarriers,) * (self.n_subcarriers > 1) + (self.n_antennas, self.n_streams)

    @property
    def gains_shape(self) -> tuple[int, ...]:
        """The same with codewords in place of antennas."""
        return (*self.channel_shape[:-2], self.n_codewords, self.n_streams)

    @property
    def subcarrier_offsets(self) -> FloatArray:
        """[F]: each subcarrier's distance from the carrier in Hz."""
        count = self.n_subcarriers
        return (np.arange(count) - (count - 1) / 2) * self.sample_rate / count

    @property
    def n_beams(self) -> int:
        """The beams among which the codewords are chosen."""
        if self.beam_matrix is not None:
            return int(self.beam_matrix.shape[1])
        return self.n_antennas * self.oversampling

    @property
    def beam_family(self) -> Hashable:
        """Equal for two systems if their beams are the same, column for column."""
        if self.has_orthogonal_beams:
            return self.n_antennas
        return self.beam_matrix or (self.n_antennas, self.oversampling)

    @property
    def has_orthogonal_beams(self) -> bool:
        """Whether they are the plain DFT's, whose noise is independent from beam to beam."""
        return self.oversampling == 1 and self.beam_matrix is None

    @property
    def maximizes_sum_rate(self) -> bool:
        """Whether the objective is the paper's: the sum rate, over some power of the watts."""
        return bool(_other_goals(self) == _PAPERS_GOAL)

    @property
    def adds_rates(self) -> bool:
        """Whether it is that, or the same with a weight on each rate."""
        return not (self.fairness or self.min_rate) and self.objective is None

    @property
    def weights(self) -> FloatArray:
        """[K]: `user_weights`, unless an `objective` takes their place."""
        return np.full(self.n_users, self.user_weights if self.objective is None else 1.0)

    @property
    def min_rates(self) -> FloatArray:
        """[K]: `min_rate`, which a user of weight 0 does not have."""
        return np.asarray(np.multiply(self.min_rate, self.weights > 0), float)

    @property
    def admits(self) -> bool:
        """Whether admission control is on, and has minimum rates to go by."""
        return self.admission_control and bool(self.min_rate) and self.objective is None

    @property
    def planned_rates(self) -> FloatArray:
        """[K]: the minimum rates in bit/s/Hz with their margin, at which power control aims."""
        rates = self.min_rates
        if not self.rate_margin or self.csi_error_db is None:
            return rates
        raised = 1 + self.rate_margin * 10 ** (self.csi_error_db / 20)
        return np.asarray(np.log2(1 + raised * (2**rates - 1)))

    @property
    def n_sleepers(self) -> int:
        """How many chains may sleep."""
        fewest = self.min_bits
        return fewest.count(0) if isinstance(fewest, tuple) else 0 if fewest else self.n_chains

    @property
    def chains_are_alike(self) -> bool:
        """Whether all have the same bit limits, so that their order does not matter."""
        return isinstance(self.min_bits, int) and isinstance(self.max_bits, int)

    @property
    def bit_limits(self) -> IntArray:
        """[2, M]: each chain's fewest and most bits."""
        limits = np.empty((2, self.n_chains), np.int64)
        limits[0], limits[1] = self.min_bits, self.max_bits
        return limits

    @property
    def fewest_bits(self) -> int:
        """The coarsest resolution of any chain, from which an action's levels count."""
        return self.min_bits if isinstance(self.min_bits, int) else min(self.min_bits)

    @property
    def most_bits(self) -> int:
        """The finest resolution of any chain."""
        return self.max_bits if isinstance(self.max_bits, int) else max(self.max_bits)

    @property
    def bit_budget(self) -> int:
        """The most bits that all chains can have together: ⌊M·avg_bits⌋, or all at `max_bits`."""
        most = self.max_bits
        ceiling = self.n_chains * most if isinstance(most, int) else sum(most)
        # The margin keeps a product such as 25 · 4.6 = 114.99999999999999 from losing a bit.
        return min(math.floor(self.n_chains * self.avg_bits + 1e-9), ceiling)

    @property
    def n_resolutions(self) -> int:
        """B, the number of resolutions from `fewest_bits` to `most_bits`."""
        return self.most_bits - self.fewest_bits + 1

    @property
    def max_power(self) -> float | FloatArray:
        """P_max in watts, or [K] if the users' limits differ."""
        dbm = self.max_power_dbm
        return np.array(list(map(_watts, dbm))) if isinstance(dbm, tuple) else _watts(dbm)

    @property
    def peak_power(self) -> float:
        """The greatest of the users' limits, in watts."""
        dbm = self.max_power_dbm
        return _watts(max(dbm) if isinstance(dbm, tuple) else dbm)

    @property
    def power_limits(self) -> FloatArray:
        """[K·T]: the limit in watts of the user whom each column of a channel belongs to."""
        limits = np.empty((self.n_users, self.n_user_antennas))
        limits.T[:] = self.max_power
        return limits.ravel()

    @property
    def noise_floor(self) -> float:
        """The noise power in watts when `snr_db` is None."""
        if self.noise_figure_db is None:
            return _watts(self.noise_dbm)
        return self.sample_rate * _watts(_THERMAL_DBM + self.noise_figure_db)

    def describe(self) -> str:
        """A few lines to read: the sizes, and the other settings that differ from the paper's."""
        noise = "link budget" if self.snr_db is None else f"SNR {self.snr_db:g} dB"
        lines = (
            f"{self.n_antennas} antennas, {self.n_users} users, {self.n_chains} chains on "
            f"{self.n_codewords} codewords, {self.bit_budget} bits in all, {noise}"
        )
        told = {"n_antennas", "n_users", "n_chains", "n_codewords", "avg_bits", "snr_db"}
        others = [
            f"{name}={reprlib.repr(value)}"
            for name in FIELDS
            if name not in told and (value := getattr(self, name)) != getattr(SystemConfig, name)
        ]
        return f"{lines}\n  {', '.join(others)}" if others else lines

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. Those that were left out follow the changes."""
        changed = self.restore(merged(self.given, changes))
        changed.warn_if_idle(changes)
        return changed

    def used_with(self, *, estimate: bool = False, receiver: bool = False) -> Self:
        """The system with what follows from an estimate of the user's own, or from hardware."""
        given = self.given
        values = followed_values(self, given, is_estimated=estimate, is_measured=receiver) | given
        changes = {name: value for name, value in values.items() if value != getattr(self, name)}
        return self.restore(given | changes) if changes else self

    def at_snr(self, snr_db: float) -> Self:
        """The same system at this SNR. NaN stands for the link budget."""
        snr = None if math.isnan(snr_db) else float(snr_db)
        if snr == self.snr_db:
            return self
        if snr is not None:
            real_number("snr_db", snr, -MAX_SNR_DB, MAX_SNR_DB)
        return self._with_checked(snr_db=snr)

    def with_weights(self, weights: ArrayLike) -> Self:
        """The same system with these `user_weights`."""
        changed = self._with_checked(user_weights=np.asarray(from_tensors(weights)))
        changed.check_field("user_weights")
        if self.n_user_antennas > 1:
            check_consistent(changed)
        return changed

    def _with_checked(self, **values: Any) -> Self:
        """Quickly, with values that no other setting depends on."""
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **values)
        changed._note_given(self._given | values.keys())
        return changed

    def to_dict(self) -> dict[str, Any]:
        """Every setting, as JSON can hold it."""
        values = dict(vars(self))
        if self.objective is not None:
            values["objective"] = objective_record(self.objective, self.n_users)
        if self.beam_matrix is not None:
            values["beam_matrix"] = self.beam_matrix.record
        return values

    def to_json(self) -> str:
        """Every setting, as JSON text."""
        return json.dumps(self.to_dict())

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """The config with these fields. A misspelled name is answered with the nearest one."""
        return cls(**checked_keywords(values, FIELDS))

    @classmethod
    def restore(cls, values: Mapping[str, Any]) -> Self:
        """`from_dict` without its warnings, for settings that the user has been told about."""
        config = cls.__new__(cls, **values)
        vars(config).update(_DEFAULTS, **values)
        config._resolve()
        return config

    @classmethod
    def from_stored(cls, values: Mapping[str, Any], objective: Any = None) -> Self:
        """The config in a dataset, a policy or a recording. Nothing that it names is opened.

        A setting that the file leaves out did not exist yet, or was at the default of its field.

        Args:
            objective: the function that the file was made under, if it was under one.
        """
        for name in ("objective", "beam_matrix"):
            if not isinstance(values.get(name), Mapping | None):
                raise ValueError(f"The stored {name} is damaged: {values[name]!r:.60}.")
        config = cls.restore(_DEFAULTS | dict(values))
        if objective is None:
            return config
        function = checked_objective("objective", objective)
        check_recorded(function, values.get("objective"), config.n_users)
        return cls.restore(vars(config) | {"objective": function})

    @classmethod
    def from_json(cls, text: str) -> Self:
        """The config that `to_json` has described."""
        values = json.loads(text)
        if not isinstance(values, dict):
            raise ValueError(f"A config is a JSON object of settings, not {text[:40]!r}.")
        return cls.from_dict(values)


_DEFAULTS = {spec.name: spec.default for spec in dataclasses.fields(SystemConfig)}
FIELDS = tuple(_DEFAULTS)
_other_goals = operator.attrgetter(
    *(name for name, role in roles_of(SystemConfig).items() if role.changes_the_goal)
)
_PAPERS_GOAL = _other_goals(SystemConfig)


def is_whole_system(given: Iterable[str]) -> bool:
    """Whether these settings leave nothing open but what follows, as those of a stored system."""
    return {*given, *FOLLOWERS, "noise_dbm"} >= {*FIELDS}


def config_of(system: Any) -> SystemConfig:
    """The config of an env, a vector env or SB3's `VecEnv`, or a config or its dict itself."""
    if isinstance(system, Mapping):
        return SystemConfig.from_dict(system)
    env = getattr(system, "unwrapped", system)
    config = env.get_attr("config")[0] if hasattr(env, "get_attr") else getattr(env, "config", env)
    if not isinstance(config, SystemConfig):
        raise ValueError(f"Expected a JBQA environment, a SystemConfig or a dict, not {system!r}.")
    return config


def _watts(dbm: float) -> float:
    return math.pow(10, (dbm - 30) / 10)
