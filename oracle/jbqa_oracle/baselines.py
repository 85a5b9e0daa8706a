"""The baselines that need no search. All get the environment's power control."""

import numpy as np

from jbqa_env import CombinerAllocation, Problem, SystemConfig, optimize_power
from jbqa_env.actions import even_bits
from jbqa_env.arrays import ComplexArray, IntArray
from jbqa_env.beamspace import dft_beams
from jbqa_env.interface.features import most_leverage
from jbqa_env.physics import combine
from jbqa_env.power import control_powers
from jbqa_env.quantizers import distortion
from jbqa_oracle.bits import uniform_bits
from jbqa_oracle.solution import Solution

# Its covariance has N² entries per SIMD lane: 130 MB at this size.
MAX_DIGITAL_ANTENNAS = 1024
# With many chains the ascent is slow, and the environment's count would cost fdc up to 1%.
_ITERATIONS = 72


def rhc(problem: Problem, stream: np.random.Generator) -> Solution:
    """Random codewords, with `avg_bits` each."""
    config = problem.config
    codewords = stream.choice(config.n_codewords, config.n_chains, replace=False)
    bits = np.full(config.n_chains, uniform_bits(config))
    return Solution.of(problem, optimize_power(problem, codewords, bits))


def mmsqe_ba(problem: Problem, stream: np.random.Generator) -> Solution:
    """The strongest codewords, with the bits that leave the least quantization error."""
    codewords = np.arange(problem.config.n_chains)
    return Solution.of(problem, optimize_power(problem, codewords, _least_error_bits(problem)))


def leverage(problem: Problem, stream: np.random.Generator) -> Solution:
    """The codewords that an MMSE receiver on all of them leans on most, with even bits."""
    (codewords,) = most_leverage(problem.gains[None], problem.config)
    return Solution.of(problem, optimize_power(problem, codewords, even_bits(problem.config)))


def fdc(problem: Problem, stream: np.random.Generator) -> Solution:
    """A fully digital receiver: a chain for every antenna, with `avg_bits` each."""
    return _behind_combiner(problem, None)


def phc(problem: Problem, stream: np.random.Generator) -> Solution:
    """Phase shifters fitted to the channel's leading singular vectors, with `avg_bits` each."""
    return _behind_combiner(problem, _phase_shifter_combiner(problem))


def check_digital(config: SystemConfig) -> None:
    uniform_bits(config)
    if config.n_antennas > MAX_DIGITAL_ANTENNAS:
        raise ValueError(
            f"fdc handles up to {MAX_DIGITAL_ANTENNAS} antennas, not {config.n_antennas}."
        )


def _least_error_bits(problem: Problem) -> IntArray:
    """Minimize Σ β(b_m)·(chain m's power with all users at P_max) over whole bits.

    β is convex, so handing out one bit at a time is exact. Over the reals, with the paper's β,
    the answer would be avg_bits + ½·log2(chain power / geometric mean).
    """
    config = problem.config
    received = (np.abs(problem.gains[: config.n_chains]) ** 2).sum(axis=1) + 1
    beta = distortion(np.arange(config.min_bits, config.max_bits + 1), config.quantizer)
    savings = np.outer(received, -np.diff(beta))
    spare = config.bit_budget - config.n_chains * config.min_bits
    granted = np.zeros(savings.size, dtype=int)
    granted[np.argsort(-savings, axis=None, kind="stable")[:spare]] = 1
    return np.asarray(config.min_bits + granted.reshape(savings.shape).sum(axis=1))


def _phase_shifter_combiner(problem: Problem) -> ComplexArray:
    """The nearest unit-modulus columns, filled up with the strongest beams that add a direction."""
    n_antennas, n_chains = problem.config.n_antennas, problem.config.n_chains
    vectors, values, _ = np.linalg.svd(problem.channel, full_matrices=False)
    # Channels are often stored in single precision, whose rounding must not count as rank.
    leading = vectors[:, values > 1e-6 * values[0]][:, :n_chains]
    fitted = np.exp(1j * np.angle(leading)) / np.sqrt(n_antennas)
    columns: list[ComplexArray] = []
    for column in np.hstack([fitted, dft_beams(problem.codebook, n_antennas)]).T:
        is_new = np.linalg.matrix_rank(np.array([*columns, column]), tol=1e-6) > len(columns)
        if is_new:
            columns.append(column)
        if len(columns) == n_chains:
            break
    return np.array(columns).T


def _behind_combiner(problem: Problem, combiner: ComplexArray | None) -> Solution:
    gains, noise = combine(problem, combiner)
    bits = np.full(len(gains), uniform_bits(problem.config))
    outcomes = control_powers(
        gains[None],
        np.arange(len(gains))[None],
        bits[None],
        problem.config,
        iterations=_ITERATIONS,
        noise=noise[None],
        front_end="digital" if combiner is None else "phase shifters",
    )
    return Solution.of(problem, CombinerAllocation(combiner, bits, outcomes.powers[0]))
