"""Power control: the transmit powers, or precoders, that go with a choice of beams and bits."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from jbqa_env.base.array_api import is_tensor
from jbqa_env.base.arrays import Array, BoolArray, ComplexArray, FloatArray, IntArray, plain
from jbqa_env.base.checks import refuse_swapped
from jbqa_env.control.own_objective import answer
from jbqa_env.control.power_equations import controlled_powers
from jbqa_env.control.precoding import as_precoders, as_streams
from jbqa_env.kernels.bank import Utility
from jbqa_env.kernels.power import (
    ADMISSION_PRICE,
    FLOOR_ITERATIONS,
    ITERATIONS,
    LOG_FLOOR,
    Costs,
    Results,
    Start,
    control_power,
)
from jbqa_env.runtime.addresses import Callback
from jbqa_env.runtime.lane_arrays import NARROW, WIDE
from jbqa_env.system.allocation import Allocation, FrontEnd, check_chains, integers
from jbqa_env.system.beamspace import to_columns
from jbqa_env.system.chains import ranked_even_bits
from jbqa_env.system.config import DETECTORS, SystemConfig
from jbqa_env.system.consumption import adc_power, fixed_power
from jbqa_env.system.custom import check_casewise
from jbqa_env.system.problem import Problem, checked_problem, stack_of
from jbqa_env.system.scoring import Scores, score
from jbqa_env.system.stack import Stack
from jbqa_env.system.variations import ON_A_DEVICE, check_supported, supports

_WHITE = np.empty((1, 0, 0), dtype=complex)
_NONE = np.empty((1, 0))
_STANDARD_START = Start(np.empty((0, 0)), _WHITE[:0])


@dataclass(slots=True)
class Outcomes:
    """What power control achieves for each of n receivers."""

    powers: FloatArray  # [n, K] watts
    precoders: ComplexArray | None  # [n, K, T, T], where users have several antennas
    scores: Scores

    @classmethod
    def of(cls, results: Results, config: SystemConfig, present: BoolArray | bool) -> Self:
        """As the kernel reports them, in the same memory."""
        scores = Scores.of(results.rates / math.log(2), results.total_power, config, present)
        return cls(
            results.powers, results.precoders if config.n_user_antennas > 1 else None, scores
        )

    @classmethod
    def given(cls, stack: Stack, codewords: IntArray, bits: IntArray, sent: Array) -> Self:
        """Of these feasible powers or precoders, on the true channels."""
        scores = score(stack, codewords, bits, sent)
        if sent.ndim == 2:
            return cls(sent.copy(), None, scores)
        return cls((np.abs(sent) ** 2).sum(axis=(2, 3)), sent.copy(), scores)

    def __getattr__(self, name: str) -> Any:
        """Its scores' fields are its own too."""
        return getattr(self.scores if name in Scores._fields else None, name)

    def __iter__(self) -> Iterator[FloatArray]:
        return iter((self.powers, self.objective, self.sum_rate, self.total_power))

    @property
    def objective(self) -> FloatArray:
        return self.scores.objective

    @property
    def sent(self) -> Array:
        """The powers, or else the precoders."""
        return self.powers if self.precoders is None else self.precoders

    def allocation(self, row: int, codewords: IntArray, bits: IntArray) -> Allocation:
        """These chains, with one row's powers and precoders."""
        precoders = None if self.precoders is None else self.precoders[row]
        return Allocation(codewords, bits, self.powers[row], precoders)


def optimize_power(problem: Problem, codewords: ArrayLike, bits: ArrayLike) -> Allocation:
    """Choose the users' transmit powers for given beams and resolutions, as the environments do.

    Args:
        problem: The channel and the system. If the channel is estimated, only the estimate is used.
        codewords: Shape [M]. The codeword of each chain, counted from 0.
        bits: Shape [M]. The resolution of each chain.

    Returns:
        The allocation, with `powers` of shape [K] in watts. If users have several antennas, it has
        their `precoders` too.

    Example:
        >>> problem = jbqa.open_source().problems(1, seed=0)[0]
        >>> jbqa.optimize_power(problem, range(8), [3] * 8).powers.shape
        (12,)
    """
    if isinstance(codewords, Problem) or isinstance(bits, Problem):
        refuse_swapped(problem, object, "optimize_power(problem, codewords, bits)")
    problem = checked_problem(problem)
    codewords, bits = integers("codewords", codewords), integers("bits", bits)
    check_chains(codewords, bits, problem.config)
    outcomes = control_problems([problem], codewords[None], bits[None])
    return outcomes.allocation(0, codewords, bits).made_for(problem.name_beams(codewords))


def control_problems(
    problems: Sequence[Problem], codewords: IntArray, bits: IntArray, **options: Any
) -> Outcomes:
    """`control` for some problems. The rows of codewords and bits are dealt out in equal runs."""
    stack = stack_of(problems).repeated(len(codewords) // len(problems))
    return control(stack, codewords, bits, **options)


def control_powers(
    gains: ComplexArray,
    codewords: IntArray,
    bits: IntArray,
    config: SystemConfig,
    *,
    noise: ComplexArray | None = None,
    errors: FloatArray | None = None,
    **options: Any,
) -> Outcomes:
    """`control` for a `Stack` of these known gains. The users who have any are present."""
    if gains.shape[-1] != config.n_streams:
        config = config.replace(n_users=gains.shape[-1] // config.n_user_antennas)
    if noise is None and not config.has_orthogonal_beams:
        raise ValueError("These beams are not orthogonal, so gains need their noise too.")
    present: Any = config.maximizes_sum_rate or gains.reshape(len(gains), -1, config.n_users).any(
        axis=1
    )
    return control(Stack(config, gains, gains, noise, present, errors), codewords, bits, **options)


def control(
    stack: Stack,
    codewords: IntArray,
    bits: IntArray,
    *,
    start: Array | None = None,
    iterations: int | None = None,
    front_end: FrontEnd = "switches",
) -> Outcomes:
    """`optimize_power` for a batch, with the scores that it expects from what is known.

    Tensors stay on their device, where it takes no `start`.

    Args:
        codewords, bits: [n, M]. The caller vouches for their feasibility, but not for their shapes.
        start: powers in watts [n, K] or precoders [n, K, T, T] to climb from, in place of the
            standard start.
    """
    config, count = stack.config, len(codewords)
    _check_fit(stack, codewords, bits, start)
    iterations = final_iterations(config) if iterations is None else iterations
    if is_tensor(stack.gains) or (start is None and _has_many_chains(stack, bits)):
        check_supported(ON_A_DEVICE, config)
        powers = controlled_powers(stack, codewords, bits, iterations, front_end)
        return Outcomes(powers, None, score(stack, codewords, bits, powers, front_end))
    results = Results.blank(count, config.n_users, config.n_user_antennas)
    goal = Goal(config, front_end)
    control_power(
        to_columns(stack.gains),
        plain(codewords, np.int64),
        plain(bits, np.int64),
        _WHITE if stack.noise is None else plain(stack.noise, complex),
        _NONE if stack.errors is None else plain(stack.errors, float),
        _NONE,
        _STANDARD_START if start is None else _start_at(start, config),
        goal.costs,
        iterations,
        results,
        lanes_for(count),
    )
    goal.check()
    return Outcomes.of(results, config, stack.present)


def _has_many_chains(stack: Stack, bits: IntArray) -> bool:
    """The kernel's time grows with M³. The equations then invert a matrix of the users instead."""
    is_large = bits.shape[1] > max(64, 2 * stack.config.n_users)
    return is_large and stack.noise is None and supports(ON_A_DEVICE, stack.config)


def _check_fit(stack: Stack, codewords: IntArray, bits: IntArray, start: Array | None) -> None:
    """Refuse what would make the kernel read or write outside its arrays."""
    config, (count, *_, n_beams, _) = stack.config, stack.gains.shape
    fits = (
        stack.gains.shape[1:] == (*config.gains_shape[:-2], n_beams, config.n_streams)
        and codewords.shape == bits.shape
        and count in (1, len(bits))
        and (start is None or start.shape[:2] == (len(bits), config.n_users))
        and (stack.noise is None or stack.noise.shape[1:] == (n_beams, n_beams))
        and (stack.errors is None or stack.errors.shape[1:] == (config.n_users,))
    )
    if not fits:
        raise ValueError(
            f"Gains of shape {stack.gains.shape} and chains of shape {bits.shape} do not fit each "
            f"other, or a system whose gains have the shape {config.gains_shape}."
        )


def earned(
    stack: Stack, codewords: IntArray, bits: IntArray, outcomes: Outcomes | None = None
) -> Scores:
    """What the environment pays: the scores of power control's outcomes on the true channels."""
    outcomes = outcomes or control(stack, codewords, bits)
    if not stack.is_estimated:
        return outcomes.scores
    if stack.errors is not None:  # Power control knows no detector that is mistaken.
        return score(stack, codewords, bits, outcomes.powers)
    truth = stack._replace(gains=stack.true_gains)  # A first iteration is a quick `score`.
    return control(truth, codewords, bits, start=outcomes.powers, iterations=1).scores


class Goal:
    """A system's `costs`, which lead back to its objective if that is Python.

    Keep it for as long as a kernel has them, and then call `check`.
    """

    def __init__(self, config: SystemConfig, front_end: FrontEnd = "switches") -> None:
        self.costs, self._callback = costs_of(config, front_end), None
        if config.objective is not None:
            check_casewise(config.objective, config.n_users)
            self._callback = Callback(functools.partial(answer, config.objective))
            assert self.costs.utility is not None
            utility = self.costs.utility._replace(callback=self._callback.address)
            self.costs = self.costs._replace(utility=utility)

    def check(self) -> None:
        """Raise what the objective has raised."""
        if self._callback is not None:
            self._callback.check()


def final_iterations(config: SystemConfig) -> int:
    """Of the environment's last ascent."""
    if config.admits:
        return min(max(16, 4 * config.n_users // 3), 48)
    return FLOOR_ITERATIONS if config.min_rate or config.objective is not None else ITERATIONS


def _start_at(start: Array, config: SystemConfig) -> Start:
    directions = _STANDARD_START.directions
    if start.ndim == 4:
        start, directions = as_streams(start)
    fractions = (start / config.power_limits).clip(math.exp(LOG_FLOOR), 1)
    return Start(plain(np.log(fractions), float), plain(directions, complex))


def as_watts(fractions: FloatArray, directions: ComplexArray, config: SystemConfig) -> Array:
    """Powers [K], or precoders [K, T, T], of streams with these fractions of their limits."""
    powers = config.power_limits * fractions
    return powers if config.n_user_antennas == 1 else as_precoders(powers, directions)


def lanes_for(count: int) -> tuple[float, ...]:
    """The kind of vector that is the quickest for so many problems. Results are the same."""
    return NARROW if count <= len(NARROW) else WIDE


def even_objectives(gains: ComplexArray, codewords: IntArray, config: SystemConfig) -> FloatArray:
    """[n]: what codewords [n, M] earn with the budget spread evenly over them."""
    bits = np.broadcast_to(ranked_even_bits(config), codewords.shape)
    return control_powers(gains, codewords, bits, config).objective


@functools.lru_cache(maxsize=64)
def chain_table(config: SystemConfig, front_end: FrontEnd = "switches") -> FloatArray:
    """For kernels: column b has a b-bit chain's β / (1 - β), and its watts with a share of P_o."""
    bits = np.arange(config.most_bits + 1)
    beta = config.distortion(bits) * (bits > 0)  # A sleeping chain is given no gains instead.
    chains = config.n_antennas if front_end == "digital" else config.n_chains
    overhead = sum(fixed_power(config, front_end, chains * (bits == 0)).values()) / chains
    return np.stack([beta / (1 - beta), adc_power(bits, config) + overhead])


@functools.lru_cache(maxsize=64)
def costs_of(config: SystemConfig, front_end: FrontEnd = "switches") -> Costs:
    table, size = chain_table(config, front_end), config.n_user_antennas
    efficiency, detector = config.amplifier_efficiency, DETECTORS.index(config.detector) or None
    detects_on_estimate, utility = config.detector_csi == "estimate", None
    if detector or detects_on_estimate or not config.adds_rates:
        fairness, floors = (
            (config.fairness, config.planned_rates) if config.objective is None else (0.0, 0.0)
        )
        selects = config.admits or config.detector == "zf"
        nats = np.full(config.n_users, floors) * math.log(2)
        price = ADMISSION_PRICE if config.admits else 1.0
        utility = Utility(
            fairness, nats, 0, 0.0, config.admits, selects, detects_on_estimate, price
        )
    weights = config.weights.repeat(size)
    users = config.power_limits / efficiency, weights, config.kappa, size, size > 1 or None
    return Costs(table, *users, utility, config.n_subcarriers, efficiency, detector)
