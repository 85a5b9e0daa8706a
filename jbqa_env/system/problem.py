"""One channel in one system: what a solver is given."""

import copy
import hashlib
from collections.abc import Sequence
from typing import Any, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from jbqa_env.base.arrays import BoolArray, ComplexArray, FloatArray, IntArray, brief, from_tensors
from jbqa_env.base.checks import as_numbers, checked_array, real_number, refuse_swapped
from jbqa_env.system.allocation import Allocation, Beams, CombinerAllocation, check_feasible
from jbqa_env.system.beamspace import beams_of
from jbqa_env.system.config import MAX_SNR_DB, SystemConfig, config_of
from jbqa_env.system.stack import Posed, Stack, pose
from jbqa_env.system.variations import check_supported

AnyAllocation = TypeVar("AnyAllocation", bound=Allocation | CombinerAllocation)

_KEEP_RANKS = "To keep its codeword numbers, use allocation.with_codewords(allocation.codewords)."


class Problem:
    """One channel in one system, which is what a solver is given.

    Args:
        channel: Shape [N, K], complex linear amplitude gains from K users to N antennas. A user
            with T antennas has T adjacent columns. With F subcarriers, the channel, its estimate
            and the gains have those as a first axis.
        config: The system. By default, it is `SystemConfig()`.
        estimate: What the base station takes the channel to be, in the same shape. Decisions are
            made on it, and scores are computed on `channel`. With `csi_error_db`, one is drawn if
            you give none. The detector is built from it too, unless you set `detector_csi="true"`.

    Attributes:
        codebook: Shape [S]. The beam of each codeword. Codeword 0 receives the most energy.
        noise_power: The noise power σ², in watts.
        gains: Shape [S, K], complex: WᴴH·√(P_max / σ²), as far as H is known. The squared magnitude
            of a gain is the SNR of one user on one codeword at full power.
        beam_noise: Shape [S, S]. The covariance WᴴW of the codewords' noise, or None if the beams
            are orthonormal.
        error_variance: Shape [K]. The variance of the error in each user's gains, or None without
            an estimate.

    Example:
        >>> config = jbqa.SystemConfig(n_antennas=32, snr_db=0)
        >>> jbqa.Problem(jbqa.draw_channel(config, seed=0), config).gains.shape
        (12, 12)
    """

    beam_noise: ComplexArray | None = None
    error_variance: FloatArray | None = None
    gains: ComplexArray
    _estimate: ComplexArray | None = None
    _true_gains: ComplexArray | None = None
    _entropy: int | None = None  # of its random streams, in place of the estimate's hash
    _names_beams = True  # whether `codebook` says which beams the codewords really are

    def __init__(
        self,
        channel: ArrayLike,
        config: SystemConfig | None = None,
        *,
        estimate: ArrayLike | None = None,
    ) -> None:
        refuse_swapped(channel, SystemConfig, "Problem(channel, config)")
        config = SystemConfig() if config is None else config_of(config)
        matrix = _checked_channel(channel, config)
        snr_db, estimates = np.array([config.snr_db], float), None
        if estimate is not None:
            estimates = _checked_channel(estimate, config, "estimate")[None]
            if config.n_user_antennas > 1:
                check_supported("A user with several antennas", config, is_estimated=True)
            config = config.used_with(estimate=True)
            if config.rate_margin and config.csi_error_db is None:
                raise ValueError(
                    "min_rate needs a margin for the error of the estimate. Give the size of that "
                    "error as csi_error_db, or plan without a margin: rate_margin=0."
                )
        self._set_up(matrix, config, pose(matrix[None], config, snr_db, estimates), 0)

    @classmethod
    def many(cls, channels: ArrayLike, config: SystemConfig, snr_db: ArrayLike) -> list[Self]:
        """A problem for each of a batch of channels, at its own SNR. NaN is the link budget."""
        config, matrices = config_of(config), as_numbers("channels", channels, complex)
        if matrices.shape[:1] == (0,):
            return []
        snr_db = checked_rows(matrices, config, snr_db)
        posed = pose(matrices, config, snr_db)
        return [cls.in_row(row, matrices, config, snr_db, posed) for row in range(len(matrices))]

    @classmethod
    def in_row(
        cls,
        row: int,
        channels: ComplexArray,
        config: SystemConfig,
        snr_db: FloatArray,
        posed: Posed,
    ) -> Self:
        """One of a batch of channels that have been checked and posed."""
        problem = cls.__new__(cls)
        problem._set_up(channels[row], config.at_snr(snr_db[row]), posed, row)
        return problem

    def _set_up(self, channel: ComplexArray, config: SystemConfig, posed: Posed, row: int) -> None:
        self.config, self.channel, self.noise_power = config, channel, float(posed.noise_power[row])
        self.codebook, self.gains = posed.codebook[row], posed.gains[row]
        if posed.beam_noise is not None:
            self.beam_noise = posed.beam_noise[row]
        if posed.estimate is not None and posed.error_variance is not None:
            self.error_variance = posed.error_variance[row]
            self._estimate, self._true_gains = posed.estimate[row], posed.true_gains[row]
        for array in (channel, self.codebook, self.gains, self._estimate, self._true_gains):
            if array is not None:
                array.setflags(write=False)

    @classmethod
    def from_gains(
        cls,
        gains: ArrayLike,
        config: SystemConfig,
        noise_power: float | None = None,
        *,
        named: bool = False,
        beam_noise: ComplexArray | None = None,
        error_variance: FloatArray | None = None,
    ) -> Self:
        """The problem whose codeword s is beam s, and has these gains [S, users] for certain.

        Args:
            named: whether the gains really are those beams'. If not, an allocation's codewords
                are taken as they stand.
            beam_noise: as in the problem that the gains are from, if its beams are not orthogonal.
            error_variance: likewise, if its detector is built from an estimate.
        """
        config, problem = config_of(config), cls.__new__(cls)
        count = config.n_codewords
        noise = config.noise_floor if noise_power is None else noise_power
        if beam_noise is not None:
            problem.beam_noise = checked_array("beam_noise", beam_noise, complex, count, count)
        elif not config.has_orthogonal_beams:
            raise ValueError("These beams are not orthogonal, so gains need their beam_noise too.")
        if error_variance is not None:
            variance = checked_array("error_variance", error_variance, float, config.n_users)
            real_number("The least error_variance", variance.min(), 0)
            problem.error_variance = variance
        problem.config, problem._names_beams, problem.codebook = config, named, np.arange(count)
        problem.noise_power = real_number("noise_power", noise, 1e-300)
        problem.gains = checked_array("gains", gains, complex, *config.gains_shape)
        scale = np.sqrt(problem.noise_power / config.power_limits)
        problem.channel = problem.beams @ problem.gains * scale
        return problem

    @property
    def beams(self) -> ComplexArray:
        """W, the codewords as columns, [antennas, S]."""
        return beams_of(self.codebook, self.config)

    @property
    def is_estimated(self) -> bool:
        """Whether decisions are made on an estimate of the channel."""
        return self._estimate is not None

    @property
    def estimate(self) -> ComplexArray:
        """What decisions are made on: the channel itself, unless it is estimated."""
        return self.channel if self._estimate is None else self._estimate

    @property
    def true_gains(self) -> ComplexArray:
        """The channel's own gains on the codewords, which scores are computed on."""
        if not self.is_estimated:
            return self.gains
        return self.gains_of(self.channel) if self._true_gains is None else self._true_gains

    def gains_of(self, channel: ComplexArray) -> ComplexArray:
        """What another channel's gains would be on these codewords, at this noise."""
        channel = checked_array("The channel", channel, complex, *self.config.channel_shape)
        scale = np.sqrt(self.config.power_limits / self.noise_power)
        return np.asarray(self.beams.conj().T @ channel * scale)

    @property
    def present(self) -> BoolArray:
        """[K]: the users whose channel is not all zero. Only they count toward fairness."""
        size = self.config.n_user_antennas
        return np.asarray(self.channel.reshape(-1, self.config.n_users, size).any(axis=(0, 2)))

    def as_known(self, gains: ComplexArray | None = None) -> "Problem":
        """What a solver is given: the estimate as if it were true, perhaps with other gains."""
        if gains is None and not self.is_estimated:
            return self
        known = copy.copy(self)
        known.channel, known._estimate, known._true_gains = self.estimate, None, None
        if gains is not None:
            known.gains = checked_array("gains", gains, complex, *self.config.gains_shape)
        return known

    def with_weights(self, weights: ArrayLike) -> "Problem":
        """The same channel and codewords with other `user_weights`, of shape [K]."""
        weighted = copy.copy(self)
        weighted.config = self.config.with_weights(weights)
        return weighted

    def without_absent(self) -> "Problem":
        """`as_known`, without the gains of users of weight 0, which would mislead a solver."""
        if self.config.user_weights == 1 or (weights := self.config.weights).all():
            return self.as_known()
        return self.as_known(self.gains * (weights > 0))

    def lend(self) -> "Problem":
        """`as_known` for a user's method, as a copy. What it does to that changes no score."""
        lent = copy.copy(self.as_known())
        for name, value in vars(lent).items():
            if isinstance(value, np.ndarray):
                setattr(lent, name, own := value.copy())
                own.setflags(write=value.flags.writeable)
        return lent

    def name_beams(self, codewords: IntArray) -> Beams | None:
        """The beams that these codewords stand for, if that is known."""
        columns = tuple(self.codebook[codewords].tolist())
        return Beams(self.config.beam_family, columns) if self._names_beams else None

    def adopt(self, allocation: Allocation) -> Allocation:
        """An allocation from another problem, on the codewords that its beams have in this one."""
        if (beams := allocation.beams) is None or beams.family != self.config.beam_family:
            raise ValueError(f"The allocation names none of this problem's beams. {_KEEP_RANKS}")
        codebook = self.codebook.tolist()
        awake = np.compress(allocation.bits > 0, beams.columns).tolist()
        if missing := [column for column in awake if column not in codebook]:
            raise ValueError(
                f"The allocation was made for the beams {missing}, which are not among this "
                f"problem's {len(codebook)} codewords. Make the problem with "
                f"n_codewords={self.config.n_beams}, which takes in every beam."
            )
        spare = (column for column in codebook if column not in beams.columns)  # for sleepers
        columns = tuple(each if each in codebook else next(spare) for each in beams.columns)
        adopted = allocation.with_codewords(list(map(codebook.index, columns)))
        return adopted.made_for(Beams(beams.family, columns))

    def checked(self, allocation: AnyAllocation) -> AnyAllocation:
        """A feasible allocation as it applies here: on the beams that it was made for, if known."""
        own: Any = allocation
        if isinstance(own, Allocation) and self._means_other_beams(own):
            own = self.adopt(own)
        check_feasible(own, self.config)
        return cast(AnyAllocation, own)

    def _means_other_beams(self, allocation: Allocation) -> bool:
        codewords, beams = allocation.codewords, allocation.beams
        if beams is None or not self._names_beams or len(codewords) != self.config.n_chains:
            return False
        return codewords.max() >= self.config.n_codewords or self.name_beams(codewords) != beams

    def random_stream(self, seed: int) -> np.random.Generator:
        """A stream that depends on the seed and the estimate, and not on what was solved before."""
        return np.random.default_rng([self.entropy, seed])

    @property
    def entropy(self) -> int:
        """The 64 bits that it adds to the seed of its random streams."""
        return self._entropy or fingerprint(self.estimate)

    def seeded_by(self, name: str) -> Self:
        """Itself, with streams that depend on this name, and so on no processor's rounding."""
        self._entropy = int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest())
        return self

    def __repr__(self) -> str:
        chosen = " (chosen on an estimate)" * self.is_estimated
        return f"Problem: {self.config.describe()}\n  beams{chosen}: {brief(self.codebook)}"


def stack_of(problems: Sequence[Problem]) -> Stack:
    """Problems of one system, which may differ in their SNR."""
    if isinstance(stack := getattr(problems, "stack", None), Stack):
        return stack

    def gathered(name: str) -> Any:
        arrays = [getattr(problem, name) for problem in problems]
        return arrays[0][None] if len(arrays) == 1 else np.array(arrays)

    config, gains = problems[0].config, gathered("gains")
    detects_on_estimate = (
        config.detector_csi == "estimate" and problems[0].error_variance is not None
    )
    return Stack(
        config,
        gains,
        gathered("true_gains") if any(each.is_estimated for each in problems) else gains,
        None if problems[0].beam_noise is None else gathered("beam_noise"),
        config.maximizes_sum_rate or gathered("present"),
        gathered("error_variance") if detects_on_estimate else None,
    )


def fingerprint(channel: ComplexArray) -> int:
    """A 64-bit hash of a channel's values, whatever their dtype and memory layout."""
    values = np.ascontiguousarray(channel, "<c16").view("<f8") + 0.0  # The sum turns -0.0 into 0.0.
    return int.from_bytes(hashlib.blake2b(values.data, digest_size=8).digest())


def checked_rows(
    channels: ComplexArray, config: SystemConfig, snr_db: ArrayLike, name: str = "channel"
) -> FloatArray:
    """An SNR for each of a batch of channels, if all of them make problems."""
    _checked_channel(channels[0] if channels.ndim else channels, config, name)
    parts = channels.view(float).reshape(len(channels), -1)
    with np.errstate(all="ignore"):
        energies = np.vecdot(parts, parts)
    for matrix in channels[~(np.isfinite(energies) & (energies > 0))]:
        _checked_channel(matrix, config, name)
    snr_db = np.asarray(from_tensors(snr_db))
    if snr_db.shape not in ((), (len(channels),)) or snr_db.dtype.kind not in "iuf":
        raise ValueError(
            f"snr_db must be a real number, or one for each of {len(channels)} channels."
        )
    for extreme in snr_db[np.abs(snr_db) > MAX_SNR_DB]:
        config.at_snr(extreme)
    return np.full(len(channels), snr_db, float)


def _checked_channel(
    channel: ArrayLike, config: SystemConfig, name: str = "channel"
) -> ComplexArray:
    matrix = as_numbers(f"The {name}", channel, complex)
    if matrix.shape != (expected := config.channel_shape):
        columns = "n_users" + "·n_user_antennas" * (config.n_user_antennas > 1)
        axes = "n_subcarriers, " * (config.n_subcarriers > 1) + f"n_antennas, {columns}"
        fix = "Change these settings to fit" if name == "channel" else "Give it the channel's shape"
        if matrix.shape == expected[::-1]:
            fix = "Transpose it"
        elif name == "channel" and matrix.ndim == 3 and matrix.shape[1:] == expected[-2:]:
            fix = f"If its first axis is of subcarriers, set n_subcarriers={len(matrix)}"
        raise ValueError(f"The {name} has shape {matrix.shape}, but ({axes}) is {expected}. {fix}.")
    if 0 < np.vdot(matrix, matrix).real < np.inf:
        return matrix
    if not np.isfinite(matrix).all():
        *_, antenna, column = np.argwhere(~np.isfinite(matrix))[0]
        raise ValueError(
            f"The {name} is NaN or infinite at antenna {antenna}, user "
            f"{column // config.n_user_antennas}. Give a blocked user zeros instead."
        )
    if not matrix.any():
        raise ValueError(f"The {name} is all zero. At least one user must reach the array.")
    return matrix


def checked_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise ValueError(f"Expected a Problem, not {type(problem).__name__}. Use Problem(channel).")
    config = problem.config  # A user may have replaced it, or any of the arrays.
    for name, shape in (
        ("gains", config.gains_shape),
        ("beam_noise", (config.n_codewords,) * 2),
        ("error_variance", (config.n_users,)),
    ):
        if (array := getattr(problem, name)) is not None and getattr(array, "shape", 0) != shape:
            raise ValueError(
                f"The problem's {name} must be an array of shape {shape} in its config. Make a new "
                "Problem, in place of changing one."
            )
    return problem
