"""What one would write with standard tools, to set the kernels against."""

import time
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution

from jbqa_env import Allocation, Problem, SystemConfig, optimize_power
from jbqa_env.base.arrays import FloatArray, IntArray
from jbqa_env.control.power import control_powers
from jbqa_env.interface.actions import action_space, repair
from jbqa_env.kernels.power import ITERATIONS, LOG_FLOOR, LOWEST_LEVEL, SCOUT_ITERATIONS


def batched_power_control(
    xp: Any, gains: Any, excess: Any, circuit: Any, config: SystemConfig
) -> Any:
    """The environment's recipe on gains [n, M, K], with `xp` as NumPy or torch. Returns nats."""
    energy, adjoint = gains.real**2 + gains.imag**2, gains.conj().mT
    identity = xp.eye(gains.shape[1], dtype=excess.dtype)
    inflation = 1 + identity * excess[:, None]

    def update(log_powers: Any) -> tuple[Any, Any]:
        powers = xp.exp(log_powers)
        solved = xp.linalg.solve(
            ((gains * powers[:, None]) @ adjoint + identity) * inflation, gains
        )
        overlaps = adjoint @ solved
        own = xp.einsum("nkk->nk", overlaps).real
        errors = 1 - powers * own
        weights = (powers / errors)[..., None]
        reliance = excess[..., None] * ((solved.real**2 + solved.imag**2) @ weights)
        harm = (overlaps.real**2 + overlaps.imag**2) @ weights + energy.mT @ reliance
        value = -xp.log(errors).sum(1) / (circuit + config.max_power * powers.sum(1))
        ratio = own / errors / (harm[..., 0] + config.max_power * value[:, None])
        return value[:, None], xp.clip(log_powers + 2 * xp.log(ratio), LOG_FLOOR, 0)

    def ascend(current: Any, iterations: int) -> tuple[Any, Any]:
        previous = best = current
        streak = xp.ones_like(current[:, :1])
        last = highest = -streak
        for _ in range(iterations):
            value, plain = update(current)
            best, highest = xp.where(value > highest, current, best), xp.maximum(value, highest)
            fell = value < last
            accepted = xp.where(fell, previous, plain)
            current = xp.clip(
                accepted + (streak - 1) / (streak + 2) * (accepted - previous), LOG_FLOOR, 0
            )
            previous, last, streak = (
                accepted,
                xp.where(fell, last, value),
                xp.where(fell, 1, streak + 1),
            )
        return highest, best

    heard = energy.sum(1)
    level = xp.asarray(np.sort(np.asarray(heard))[:, [-gains.shape[1]]].clip(LOWEST_LEVEL))
    start = xp.clip(xp.log(level / heard), LOG_FLOOR, 0)
    (first, one), (second, other) = (ascend(x, SCOUT_ITERATIONS) for x in (start, start / 2))
    return ascend(xp.where(second > first, other, one), ITERATIONS)[0][:, 0]


def random_search(problem: Problem, seconds: float) -> Allocation:
    """The best of random feasible actions, scored in batches by the same power-control kernel."""
    config, stream, tried = problem.config, problem.random_stream(0), _Scorer(problem)
    deadline, sizes = time.perf_counter() + seconds, action_space(config).nvec
    while time.perf_counter() < deadline:
        tried(stream.integers(sizes, size=(32, len(sizes))).T)
    return tried.best()


def evolution(problem: Problem, seconds: float) -> Allocation:
    """SciPy's differential evolution over JBQA-v0 actions, vectorized over its population."""
    deadline, tried = time.perf_counter() + seconds, _Scorer(problem)
    sizes = action_space(problem.config).nvec
    differential_evolution(
        tried,
        [(0, size - 1) for size in sizes],
        popsize=2,
        integrality=[True] * len(sizes),
        vectorized=True,
        updating="deferred",
        polish=False,
        tol=0,
        seed=problem.random_stream(0),
        callback=lambda intermediate_result: time.perf_counter() > deadline,
    )
    return tried.best()


class _Scorer:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.records: list[tuple[float, IntArray, IntArray]] = []

    def __call__(self, columns: Any) -> FloatArray:
        codewords, bits, _ = repair(np.rint(columns.T).astype(np.int64), self.problem.config)
        gains = self.problem.gains[None].repeat(len(bits), axis=0)
        values = control_powers(gains, codewords, bits, self.problem.config).objective
        self.records.append((values.max(), codewords[values.argmax()], bits[values.argmax()]))
        return -values

    def best(self) -> Allocation:
        return optimize_power(self.problem, *max(self.records, key=lambda record: record[0])[1:])
