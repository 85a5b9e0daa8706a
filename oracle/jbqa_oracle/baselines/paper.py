"""The baselines that need no search. All get the environment's power control."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jbqa_env import CombinerAllocation, Problem, SystemConfig
from jbqa_env.base.arrays import ComplexArray, IntArray
from jbqa_env.control.power import control, control_problems
from jbqa_env.interface.features import leverage_choice, most_leverage
from jbqa_env.runtime.seeding import distinct_choices
from jbqa_env.system.beamspace import band_energy, dft_beams, power_shares
from jbqa_env.system.chains import Chains, chain_ranks, evenly
from jbqa_env.system.problem import stack_of
from jbqa_env.system.problem_array import entropies_of
from jbqa_env.system.scoring import combined_stack
from jbqa_oracle.awake import best_prefix
from jbqa_oracle.bits import fixed_bits, uniform_bits
from jbqa_oracle.solution import Solution

# Its covariance has N² entries per SIMD lane: 130 MB at this size.
MAX_DIGITAL_ANTENNAS = 1024
# With many chains the ascent is slow, and the environment's count would cost fdc up to 1%.
_ITERATIONS = 72


def rhc(problem: Problem, stream: np.random.Generator) -> Solution:
    """Random codewords, with `avg_bits` each."""
    config = problem.config
    codewords = stream.choice(config.n_codewords, config.n_chains, replace=False)
    return _powered(problem, (codewords, fixed_bits(config)))


def mmsqe_ba(problem: Problem, stream: np.random.Generator) -> Solution:
    """The strongest codewords, with the bits that leave the least quantization error."""
    return _powered(problem, least_error_chains(problem))


def leverage(problem: Problem, stream: np.random.Generator) -> Solution:
    """The codewords that an MMSE receiver on all of them leans on most, with even bits."""
    return _powered(problem, leverage_choice(problem.gains, problem.config))


@dataclass(frozen=True)
class SelectionRule:
    """A rule that lists codewords, as a solver.

    It keeps the best of the rule's forms, and if chains may sleep the best number of them.
    """

    forms: tuple[Callable[[Problem], IntArray], ...]

    def __call__(self, problem: Problem, stream: np.random.Generator) -> Solution:
        return _powered(problem, self.choose(problem))

    def choose(self, problem: Problem) -> Chains:
        return best_prefix(problem, [form(problem) for form in self.forms])


def _powered(problem: Problem, chains: Chains) -> Solution:
    codewords, bits = chains
    outcomes = control_problems([problem], codewords[None], bits[None])
    return Solution.of(problem, outcomes.allocation(0, codewords, bits))


def random_chains(problems: Sequence[Problem], seed: int) -> Chains:
    """Those of `rhc`, for many problems at once."""
    config = problems[0].config
    codewords = distinct_choices(entropies_of(problems), seed, config.n_codewords, config.n_chains)
    return codewords, np.broadcast_to(fixed_bits(config), codewords.shape)


def least_error_chains(problem: Problem) -> Chains:
    """Minimize Σ β(b_m)·(chain m's power with all users at P_max) over whole bits.

    The loudest beams get the finest chains. β is not convex from 0 bits, nor need a table be, so
    it takes a dynamic program over the chains. Over the reals, with the paper's β, the answer
    would be avg_bits + ½·log2(chain power / geometric mean).
    """
    config = problem.config
    energy = band_energy(problem.gains, config)[: config.n_chains]
    received = energy.sum(axis=1) / config.n_user_antennas + 1
    codewords, budgets = np.arange(config.n_chains), np.arange(config.bit_budget + 1)
    if not config.chains_are_alike:
        codewords = np.argsort(-received, kind="stable")[chain_ranks(config.bit_limits)]
    least = np.zeros(len(budgets))  # of the chains so far, for each budget
    choices: list[IntArray] = []
    for power, fewest, most in zip(received[codewords], *config.bit_limits, strict=True):
        levels = np.arange(most, fewest - 1, -1)[:, None]
        errors = power * config.distortion(levels) + least.take(budgets - levels, mode="clip")
        errors[levels > budgets] = np.inf
        least, choices = errors.min(axis=0), [most - errors.argmin(axis=0), *choices]
    bits: list[int] = []
    for choice in choices:
        bits.append(choice[config.bit_budget - sum(bits)])
    return codewords, np.array(bits[::-1])


def leverage_chains(problems: Sequence[Problem], seed: int) -> Chains:
    """Those of `leverage`, for many problems at once."""
    stack = stack_of(problems)
    gains = stack.gains * (stack.config.weights > 0).repeat(stack.config.n_user_antennas)
    codewords, bits = evenly(most_leverage(gains, stack.config), stack.config)
    return codewords, np.broadcast_to(bits, codewords.shape)


def one_by_one(choose: Callable[[Problem], Chains]) -> Callable[[Sequence[Problem], int], Chains]:
    """A rule for one problem as one for many."""

    def choose_all(problems: Sequence[Problem], seed: int) -> Chains:
        codewords, bits = zip(
            *(choose(problem.without_absent()) for problem in problems), strict=True
        )
        return np.array(codewords), np.array(bits)

    return choose_all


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


def check_phase_shifters(config: SystemConfig) -> None:
    fixed_bits(config)
    if config.n_chains > config.n_antennas:
        raise ValueError(
            f"Its chains need independent beams, so n_chains={config.n_chains} may not exceed "
            f"n_antennas={config.n_antennas}."
        )


def _phase_shifter_combiner(problem: Problem) -> ComplexArray:
    """The nearest unit-modulus columns, filled up with the strongest beams that add a direction."""
    n_antennas, n_chains = problem.config.n_antennas, problem.config.n_chains
    arriving = problem.channel * np.sqrt(
        power_shares(problem.config) * (problem.config.weights > 0)
    )
    arriving = np.moveaxis(arriving, -2, 0).reshape(n_antennas, -1)  # the whole band
    vectors, values, _ = np.linalg.svd(arriving, full_matrices=False)
    # Channels are often stored in single precision, whose rounding must not count as rank.
    leading = vectors[:, values > 1e-6 * values[0]][:, :n_chains]
    fitted = np.exp(1j * np.angle(leading)) / np.sqrt(n_antennas)
    columns: list[ComplexArray] = []
    spare = problem.codebook if problem.config.has_orthogonal_beams else np.arange(n_antennas)
    for column in np.hstack([fitted, dft_beams(spare, n_antennas)]).T:
        is_new = np.linalg.matrix_rank(np.array([*columns, column]), tol=1e-6) > len(columns)
        if is_new:
            columns.append(column)
        if len(columns) == n_chains:
            break
    return np.array(columns)[chain_ranks(problem.config.bit_limits)].T


def _behind_combiner(problem: Problem, combiner: ComplexArray | None) -> Solution:
    config = problem.config
    bits = (
        np.full(config.n_antennas, uniform_bits(config)) if combiner is None else fixed_bits(config)
    )
    powers = control(
        combined_stack(problem, combiner),
        np.arange(len(bits))[None],
        bits[None],
        iterations=_ITERATIONS,
        front_end="digital" if combiner is None else "phase shifters",
    ).powers
    return Solution.of(problem, CombinerAllocation(combiner, bits, powers[0]))
