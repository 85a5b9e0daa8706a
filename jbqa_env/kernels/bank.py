"""A vector's worth of receivers, one per SIMD lane, and the algebra that every update begins with.

Powers are fractions of each user's limit, gains are scaled to unit noise, and rates are in nats. A
user with T antennas sends T streams, each along a direction of its own. J = K·T counts all streams.
"""

from typing import Any, Literal, NamedTuple

from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray
from jbqa_env.runtime.compiler import array_maker, subroutine
from jbqa_env.runtime.elementary import clip, log
from jbqa_env.runtime.lane_arrays import complex_zeros, put, zeros
from jbqa_env.runtime.lanes import LaneArray, Lanes, abs2, conj, real, sqrt

LOG_FLOOR = -40.0  # of a power. It is part of the reward's definition.
TINY = 1e-30
HUGE = 1e30


class Costs(NamedTuple):
    """All that power control needs to know of a system."""

    table: FloatArray  # [2, bits] as from `chain_table`
    watts: FloatArray  # [J] the limit of each stream's user
    kappa: float
    n_user_antennas: int
    # None for one antenna each. Numba drops the branches that an argument of None rules out, so
    # only those who use precoders wait for them to compile.
    steers: Literal[True] | None


class Bank(NamedTuple):
    """Receivers whose beams and bits are settled."""

    antennas: LaneArray  # [M, J] A, the gains of the users' antennas
    gains: LaneArray  # [M, J] those of their streams. With one antenna each, it is the same array.
    noise: LaneArray  # [M, M] QᴴQ, lower triangle
    excess: LaneArray  # [M] β / (1 - β): quantization noise per unit of input power
    circuit: LaneArray  # [1] all power but the users', W
    watts: FloatArray  # this and the rest as in `Costs`
    kappa: float
    n_user_antennas: int
    steers: Literal[True] | None


class Scratch(NamedTuple):
    """Working memory of one update, so that no iteration allocates."""

    powers: LaneArray  # [J]
    factor: LaneArray  # [M, M] L with LLᴴ = C, strictly lower triangle
    pivots: LaneArray  # [M] 1 / L_mm
    solved: LaneArray  # [M, J] L⁻¹A, and later C⁻¹A
    signal: LaneArray  # [J] a_kᴴC⁻¹a_k / MSE_k
    weights: LaneArray  # [J] p_k / MSE_k
    harm: LaneArray  # [J] what a unit of user k's power costs, in weighted MSE and in watts
    couplings: LaneArray  # [J, T] between the streams of one user
    blocks: LaneArray  # [4, T, T] for one user at a time


class Track(NamedTuple):
    """One variable along the way up."""

    current: LaneArray  # the start, and then the point to try next
    plain: LaneArray  # the paper's update of `current`
    previous: LaneArray  # the last such update that was accepted
    best: LaneArray
    rival: LaneArray  # the best of earlier ascents


class Ascent(NamedTuple):
    powers: Track  # [J] logarithms
    directions: Track  # [J, T] unit vectors. With one antenna each there are none: [0, 1].
    value: LaneArray  # [1] the objective at the best point


@array_maker
def allocate(n_chains: int, costs: Costs, kind: Any) -> tuple[Bank, Scratch, Ascent]:
    """Memory for a bank with orthonormal beams, in vectors of a `kind` that `zeros` takes."""
    _, watts, kappa, n_user_antennas, steers = costs
    streams, chains = (len(watts),), (n_chains,)
    square, grid = (n_chains, n_chains), (n_chains, len(watts))
    steered = (len(watts) * (n_user_antennas > 1), n_user_antennas)
    noise, antennas = complex_zeros(square, kind), complex_zeros(grid, kind)
    for m in range(n_chains):
        noise[m, m] += 1.0
    bank = Bank(
        antennas,
        complex_zeros(grid, kind) if n_user_antennas > 1 else antennas,
        noise,
        zeros(chains, kind),
        zeros((1,), kind),
        watts,
        kappa,
        n_user_antennas,
        steers,
    )
    scratch = Scratch(
        zeros(streams, kind),
        complex_zeros(square, kind),
        zeros(chains, kind),
        complex_zeros(grid, kind),
        zeros(streams, kind),
        zeros(streams, kind),
        zeros(streams, kind),
        complex_zeros(steered, kind),
        complex_zeros((4, n_user_antennas, n_user_antennas), kind),
    )
    powers, directions = zeros((5, *streams), kind), complex_zeros((5, *steered), kind)
    return bank, scratch, Ascent(_track(powers), _track(directions), zeros((1,), kind))


@array_maker
def _track(rows: LaneArray) -> Track:
    return Track(rows[0], rows[1], rows[2], rows[3], rows[4])


@subroutine
def load(
    bank: Bank,
    lane: int,
    gains: ComplexArray,
    codewords: IntArray,
    bits: IntArray,
    table: FloatArray,
) -> None:
    """Put one receiver in a lane. `table[:, b]` is a b-bit chain's excess noise and its watts."""
    circuit = 0.0
    for m in range(len(codewords)):
        put(bank.excess, m, lane, table[0, bits[m]])
        circuit += table[1, bits[m]]
        for k in range(gains.shape[1]):
            put(bank.antennas, (m, k), lane, gains[codewords[m], k])
    put(bank.circuit, 0, lane, circuit)


@subroutine
def factorize(bank: Bank, scratch: Scratch) -> None:
    """Cholesky factor of C = A·diag(p)·Aᴴ + QᴴQ, its diagonal raised by quantization noise."""
    gains, factor, pivots, scaled = bank.gains, scratch.factor, scratch.pivots, scratch.solved
    n_chains, n_users = gains.shape
    for m in range(n_chains):
        received = real(bank.noise[m, m])
        for k in range(n_users):
            scaled[0, k] = gains[m, k] * scratch.powers[k]
            received += abs2(gains[m, k]) * scratch.powers[k]
        pivots[m] = received + received * bank.excess[m]
        for i in range(m):
            entry = bank.noise[m, i]
            for k in range(n_users):
                entry += scaled[0, k] * conj(gains[i, k])
            factor[m, i] = entry
    for i in range(n_chains):
        pivot = pivots[i] = 1.0 / sqrt(pivots[i])
        for m in range(i + 1, n_chains):
            entry = factor[m, i]
            for j in range(i):
                entry -= factor[m, j] * conj(factor[i, j])
            factor[m, i] = entry = entry * pivot
            pivots[m] -= abs2(entry)


@subroutine
def whiten(bank: Bank, scratch: Scratch) -> None:
    """solved = L⁻¹A."""
    factor, solved = scratch.factor, scratch.solved
    n_chains, n_users = solved.shape
    for m in range(n_chains):
        pivot = scratch.pivots[m]
        for k in range(n_users):
            solved[m, k] = bank.gains[m, k] * pivot
        for j in range(m):
            multiplier = factor[m, j] * pivot
            for k in range(n_users):
                solved[m, k] -= multiplier * solved[j, k]


@subroutine
def rate_and_weight(captured: Lanes) -> tuple[Lanes, Lanes]:
    """-ln MSE and 1 / MSE of a stream whose MSE is 1 - `captured`."""
    error = clip(1.0 - captured, TINY, 1.0)
    inverse = 1.0 / error
    # The first term is what rounding took from `error`. It carries the rate at low SINR.
    return (captured - (1.0 - error)) * inverse - log(error), inverse


@subroutine
def substitute_row(scratch: Scratch, m: int) -> None:
    """Row m of solved = L⁻ᴴ·solved but for its pivot, once the later rows are done."""
    factor, solved = scratch.factor, scratch.solved
    n_chains, n_streams = solved.shape
    for after in range(n_chains - 1 - m):
        j = n_chains - 1 - after
        multiplier = conj(factor[j, m])
        for k in range(n_streams):
            solved[m, k] -= multiplier * solved[j, k]
