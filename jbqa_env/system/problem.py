"""One channel in one system: what a solver is given."""

import hashlib
from collections.abc import Iterable
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray, brief
from jbqa_env.base.checks import refuse_swapped, warn
from jbqa_env.system.allocation import Allocation, Beams, OtherBeamsWarning
from jbqa_env.system.beamspace import Beamspace, dft_beams, to_beamspace, to_beamspaces
from jbqa_env.system.config import SystemConfig, config_of


class Problem:
    """A channel, with the codebook and the noise that it has under a config.

    Attributes:
        channel: H, complex [antennas, users]. A user with T antennas has T columns in a row.
        codebook: the DFT column of each codeword, [S]. Codeword 0 receives the most energy.
        noise_power: σ² in watts.
        gains: WᴴH·√(P_max / σ²), complex [S, users]. |gain|² is a user's SNR on a codeword at
            full power. With the config, this is all that a score depends on.
    """

    _names_beams = True  # whether `codebook` says which beams the codewords really are

    def __init__(self, channel: ArrayLike, config: SystemConfig | None = None) -> None:
        refuse_swapped(channel, SystemConfig, "Problem(channel, config)")
        config = SystemConfig() if config is None else config_of(config)
        matrix = _checked_channel(channel, config)
        self._adopt(matrix, config, to_beamspace(matrix, config))

    @classmethod
    def many(cls, channels: ComplexArray, config: SystemConfig, snr_db: FloatArray) -> list[Self]:
        """A problem for each channel [n, N, K·T], at its own SNR. NaN is the link budget."""
        matrices = np.array(channels, dtype=complex, order="C")
        parts = matrices.view(float)
        is_sound = np.isfinite(parts).all(axis=(1, 2)) & (parts != 0).any(axis=(1, 2))
        for matrix in (*matrices[:1], *matrices[~is_sound]):
            _checked_channel(matrix, config)
        problems = [cls.__new__(cls) for _ in matrices]
        spaces, snrs = to_beamspaces(matrices, config, snr_db), np.asarray(snr_db).tolist()
        for problem, matrix, snr, space in zip(problems, matrices, snrs, spaces, strict=True):
            problem._adopt(matrix, config.at_snr(snr), space)
        return problems

    def _adopt(self, channel: ComplexArray, config: SystemConfig, space: Beamspace) -> None:
        self.config, self.channel = config, channel
        self.codebook, self.noise_power, self.gains = space
        for array in (self.channel, self.codebook, self.gains):
            array.setflags(write=False)

    @classmethod
    def from_gains(
        cls,
        gains: ComplexArray,
        config: SystemConfig,
        noise_power: float | None = None,
        *,
        named: bool = False,
    ) -> Self:
        """The problem whose codeword s is DFT column s, and has these gains [S, users].

        Args:
            named: whether the gains really are those columns'. If not, an allocation's codewords
                are taken as they stand.
        """
        problem = cls.__new__(cls)
        problem.config, problem._names_beams = config, named
        problem.codebook = np.arange(config.n_codewords)
        problem.noise_power = float(noise_power or config.noise_floor)
        problem.gains = np.array(gains, dtype=complex)
        scale = np.sqrt(problem.noise_power / config.power_limits)
        problem.channel = problem.beams @ problem.gains * scale
        return problem

    @property
    def beams(self) -> ComplexArray:
        """W, the codewords as columns, [antennas, S]."""
        return dft_beams(self.codebook, self.config.n_antennas)

    def name_beams(self, codewords: IntArray) -> Beams | None:
        """The beams that these codewords stand for, if that is known."""
        columns = tuple(self.codebook[codewords].tolist())
        return Beams(self.config.n_antennas, columns) if self._names_beams else None

    def check_beams(self, allocation: Allocation) -> None:
        """Warn if a feasible allocation was made for other beams than its codewords are here."""
        then, now = allocation.beams, self.name_beams(allocation.codewords)
        if then and now and then != now:
            warn(
                f"The allocation was made for the beams {list(then.columns)}, but in this "
                f"problem its codewords are the beams {list(now.columns)}, because codewords "
                "are ranks by energy. To keep its beams, use problem.adopt(allocation). To "
                "keep its ranks, use allocation.with_codewords(allocation.codewords).",
                OtherBeamsWarning,
            )

    def adopt(self, allocation: Allocation) -> Allocation:
        """An allocation from another problem, on the codewords that its beams have in this one."""
        if (beams := allocation.beams) is None or beams.family != self.config.n_antennas:
            raise ValueError("The allocation names none of this problem's beams.")
        codebook = self.codebook.tolist()
        if missing := [column for column in beams.columns if column not in codebook]:
            raise ValueError(
                f"The beams {missing} are not among this problem's {len(codebook)} codewords. "
                f"Make it with n_codewords={self.config.n_antennas}, which takes in every beam."
            )
        return allocation.with_codewords(list(map(codebook.index, beams.columns))).made_for(beams)

    def random_stream(self, seed: int) -> np.random.Generator:
        """A stream that depends on the seed and the channel, and not on what was solved before."""
        return random_streams([self], seed)[0]

    def __repr__(self) -> str:
        return f"Problem: {self.config.describe()}\n  beams: {brief(self.codebook)}"


def random_streams(problems: Iterable[Problem], seed: int) -> list[np.random.Generator]:
    """Each problem's `random_stream`.

    Hashing, seeding and drawing take a third less time in a loop each than in one loop together.
    """
    entropies = [[fingerprint(problem.channel), seed] for problem in problems]
    return list(map(np.random.default_rng, entropies))


def fingerprint(channel: ComplexArray) -> int:
    """A 64-bit hash of a channel's values, whatever their dtype and memory layout."""
    values = np.ascontiguousarray(channel, "<c16").view("<f8") + 0.0  # The sum turns -0.0 into 0.0.
    return int.from_bytes(hashlib.blake2b(values.data, digest_size=8).digest())


def _checked_channel(channel: ArrayLike, config: SystemConfig) -> ComplexArray:
    try:
        matrix = np.array(channel, dtype=complex, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"The channel must be an array of numbers: {error}.") from None
    expected = (config.n_antennas, config.n_streams)
    if matrix.shape != expected:
        columns = "n_users" + "·n_user_antennas" * (config.n_user_antennas > 1)
        fix = "Transpose it" if matrix.shape == expected[::-1] else "Change these settings to fit"
        raise ValueError(
            f"The channel has shape {matrix.shape}, but (n_antennas, {columns}) is {expected}. "
            f"{fix}."
        )
    if not np.isfinite(matrix).all():
        antenna, column = np.argwhere(~np.isfinite(matrix))[0]
        raise ValueError(
            f"The channel is NaN or infinite at antenna {antenna}, user "
            f"{column // config.n_user_antennas}. Give a blocked user zeros instead."
        )
    if not matrix.any():
        raise ValueError("The channel is all zero. At least one user must reach the array.")
    return matrix


def checked_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise ValueError(f"Expected a Problem, not {type(problem).__name__}. Use Problem(channel).")
    return problem
