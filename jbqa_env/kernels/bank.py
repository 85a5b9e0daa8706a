"""A vector's worth of receivers, one per SIMD lane, and the algebra that every update begins with.

Powers are fractions of each user's limit, gains are scaled to unit noise, and rates are in nats. A
user with T antennas sends T streams, each along a direction of its own. J = K·T counts all streams.
Gains have a column for each stream on the first subcarrier, then for each on the next, and so on.
"""

from typing import Any, Literal, NamedTuple

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray
from jbqa_env.runtime.compiler import array_maker, subroutine
from jbqa_env.runtime.elementary import clip, log
from jbqa_env.runtime.lane_arrays import complex_zeros, get, put, scalar_zeros, width, zeros
from jbqa_env.runtime.lanes import LaneArray, Lanes, abs2, conj, constant, real, sqrt, where

LOG_FLOOR = -40.0  # of a power. It is part of the reward's definition.
LEAST_ON = LOG_FLOOR + 1  # Where users are selected, one with less is off, and sends nothing.
TINY = 1e-30
HUGE = 1e30
SINGLE_RANGE, DOUBLE_RANGE = 80.0, 630.0  # of the logarithms that a precision holds, with room


class Utility(NamedTuple):
    """An objective other than the sum rate, or a detector other than the paper's."""

    fairness: float
    floors: FloatArray  # [K] minimum rates, or 0
    callback: int  # the address of a `Callback` that stands in for these two, or 0
    # Above zero, a small shortfall costs only what its mending would, plus so much of its square.
    # That guesses better where an ascent will end, and is for steering a search.
    stiffness: float = 0.0
    admits: bool = False  # whether a user in outage counts for nothing, and halves the objective
    selects: bool = False  # whether users are on or off, as that and zero forcing need
    detects_on_estimate: bool = False  # whether an estimate's error counts as noise
    most_price: float = 1.0  # of a floor: ∂ln U/∂ln r of a user who is below it
    log_range: float = DOUBLE_RANGE  # of the objective


class Costs(NamedTuple):
    """All that power control needs to know of a system.

    Numba drops the branches that an argument of None rules out. So only those who use precoders,
    or another objective than the sum rate, wait for them to compile.
    """

    table: FloatArray  # [2, bits] as from `chain_table`
    watts: FloatArray  # [J] what each stream's user draws at its limit
    weights: FloatArray  # [J] of the rates
    kappa: float
    n_user_antennas: int
    steers: Literal[True] | None  # None for one antenna each
    utility: Utility | None = None
    n_subcarriers: int = 1
    efficiency: float = 1.0  # the part of `watts` that is sent
    detector: int | None = None  # as in `kernels.detectors`, or None for the paper's


class Balance(NamedTuple):
    """Working memory of `utility_update`, which weighs the users against each other."""

    utility: Utility
    present: LaneArray  # [K] the weight of a user who has any gain, and else zero
    captured: LaneArray  # [K] ∂r_k/∂ln p_k, were it not for the quantization noise
    slopes: LaneArray  # [K, K] ∂ln r_i/∂ln p_k
    shares: LaneArray  # [K] ∂ln U/∂ln r_k, without the minimum rates
    bends: LaneArray  # [K] how fast the worth of a rate falls as it grows: α
    gaps: LaneArray  # [K] ln(r_k / floor_k)
    multipliers: LaneArray  # [K] the prices of the minimum rates, from 0 to 1
    pulls: LaneArray  # [K] the gradient in the log powers
    reaches: LaneArray  # [K] the step per unit of that gradient
    trust: LaneArray  # [1] scales the step
    exchange: FloatArray  # [lanes, 2K + 2] with the callback
    on: LaneArray  # [K] one, or zero for a user who is not selected
    errors: LaneArray  # [K] the variance of the error in a user's gains
    merit: LaneArray  # [1] under admission control, the very objective and not its smooth guide
    retries: LaneArray  # [1] further ascents that it has granted the present set of users


class Filters(NamedTuple):
    """Working memory of `kernels.detectors`."""

    detector: int
    waits: IntArray  # [1] nonzero while the paper's detector stands in for it
    passed: LaneArray  # [M] 1 - β
    # [F·K, K + 1] what a user's filter passes of each user's power and then of its own signal,
    # over what it passes of the noise
    couplings: LaneArray
    places: LaneArray  # [K] in the order of decoding
    by_user: LaneArray  # [K] complex
    by_chain: LaneArray  # [2, M] complex


class Bank(NamedTuple):
    """Receivers whose beams and bits are settled."""

    antennas: LaneArray  # [M, F·J] A, the gains of the users' antennas
    gains: LaneArray  # [M, F·J] those of their streams. With one antenna each, the same array.
    noise: LaneArray  # [M, M] QᴴQ, lower triangle
    excess: LaneArray  # [M] β / (1 - β): quantization noise per unit of input power
    circuit: LaneArray  # [1] all power but the users', W
    watts: FloatArray  # this and the next four as in `Costs`
    kappa: float
    n_user_antennas: int
    steers: Literal[True] | None
    n_subcarriers: int
    balance: Balance | None
    awake: LaneArray  # [1] how many chains are
    filters: Filters | None
    weights: LaneArray  # [J] of the rates


class Scratch(NamedTuple):
    """Working memory of one update, so that no iteration allocates."""

    powers: LaneArray  # [J]
    energy: LaneArray  # [M, J] the mean of |gains|² over the subcarriers
    received: LaneArray  # [M] a converter's input power
    factor: LaneArray  # [M, M] L with LLᴴ = C, strictly lower triangle
    pivots: LaneArray  # [M] 1 / L_mm
    solved: LaneArray  # [M, J] L⁻¹A, and later C⁻¹A
    weights: LaneArray  # [J] p_k / MSE_k
    # The next four are sums over the subcarriers.
    rates: LaneArray  # [J]
    signal: LaneArray  # [J] a_kᴴC⁻¹a_k / MSE_k
    harm: LaneArray  # [J] what a unit of user k's power costs, in weighted MSE
    reliance: LaneArray  # [M, J] weight_k·|[C⁻¹A]_mk|², or in column 0 its sum over the users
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
    rates: LaneArray  # [J] there, summed over the subcarriers


@array_maker
def allocate(n_chains: int, costs: Costs, kind: Any) -> tuple[Bank, Scratch, Ascent]:
    """Memory for a bank with orthonormal beams, in vectors of a `kind` that `zeros` takes."""
    watts, size = costs.watts, costs.n_user_antennas
    streams, square = (len(watts),), (n_chains, n_chains)
    band = (n_chains, costs.n_subcarriers * len(watts))
    steered = (len(watts) * (size > 1), size)
    noise, antennas = complex_zeros(square, kind), complex_zeros(band, kind)
    for m in range(n_chains):
        noise[m, m] += 1.0
    by_chain, by_stream = zeros((3, n_chains), kind), zeros((12, *streams), kind)
    for j in range(len(watts)):
        by_stream[11, j] += costs.weights[j]
    bank = Bank(
        antennas,
        complex_zeros(band, kind) if size > 1 else antennas,
        noise,
        by_chain[0],
        zeros((1,), kind),
        watts,
        costs.kappa,
        size,
        costs.steers,
        costs.n_subcarriers,
        _balance(costs.utility, costs.weights, kind),
        zeros((1,), kind),
        _filters(costs.detector, n_chains, band[1], len(watts), kind),
        by_stream[11],
    )
    scratch = Scratch(
        by_stream[5],
        zeros((n_chains, *streams), kind),
        by_chain[1],
        complex_zeros(square, kind),
        by_chain[2],
        complex_zeros((n_chains, *streams), kind),
        by_stream[6],
        by_stream[7],
        by_stream[8],
        by_stream[9],
        zeros((n_chains, *streams), kind),
        complex_zeros(steered, kind),
        complex_zeros((4, size, size), kind),
    )
    directions = _track(complex_zeros((5, *steered), kind))
    return bank, scratch, Ascent(_track(by_stream), directions, zeros((1,), kind), by_stream[10])


@array_maker
def _balance(utility: Utility | None, weights: FloatArray, kind: Any) -> Balance | None:
    if utility is None:
        return None
    count = len(utility.floors)
    rows, slopes = zeros((10, count), kind), zeros((count, count), kind)
    for k in range(count):
        rows[0, k] += weights[k]
        rows[8, k] += 1.0
    exchange, single = np.zeros((width(rows), 2 * count + 2)), zeros((3, 1), kind)
    parts = rows[2], rows[3], rows[4], rows[5], rows[6], rows[7]
    selection = rows[8], rows[9], single[1], single[2]
    return Balance(utility, rows[0], rows[1], slopes, *parts, single[0], exchange, *selection)


@array_maker
def _filters(
    detector: int | None, n_chains: int, n_columns: int, n_users: int, kind: Any
) -> Filters | None:
    if detector is None:
        return None
    return Filters(
        detector,
        scalar_zeros((1,), np.int64),
        zeros((n_chains,), kind),
        zeros((n_columns, n_users + 1), kind),
        zeros((n_users,), kind),
        complex_zeros((n_users,), kind),
        complex_zeros((2, n_chains), kind),
    )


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
    noise: ComplexArray,
) -> None:
    """Put one receiver in a lane. `table[:, b]` is a b-bit chain's excess noise and its watts.

    `noise` is that of all codewords, [S, S], or empty for orthonormal beams.
    """
    circuit, awake = 0.0, 0
    for m in range(len(codewords)):
        put(bank.excess, m, lane, table[0, bits[m]])
        circuit, awake = circuit + table[1, bits[m]], awake + (bits[m] > 0)
        if bits[m]:
            for k in range(gains.shape[1]):
                put(bank.antennas, (m, k), lane, gains[codewords[m], k])
        else:  # A sleeping chain has no gains, and a noise of its own.
            for k in range(gains.shape[1]):
                put(bank.antennas, (m, k), lane, 0.0)
        for i in range(m + 1 if len(noise) else 0):
            is_shared = i == m or (bits[m] > 0 and bits[i] > 0)
            put(bank.noise, (m, i), lane, noise[codewords[m], codewords[i]] if is_shared else 0j)
    put(bank.circuit, 0, lane, circuit)
    put(bank.awake, 0, lane, awake)
    _note_present(bank.balance, bank.weights, lane, gains)


@subroutine
def drop_absent(bank: Bank) -> None:
    """Take away the gains of the users of weight 0."""
    for first in range(0, bank.antennas.shape[1], len(bank.weights)):
        for k in range(len(bank.weights)):
            is_there = where(bank.weights[k] > 0.0, constant(1.0, bank.weights[k]), 0.0)
            for m in range(len(bank.antennas)):
                bank.antennas[m, first + k] *= is_there


@subroutine
def _note_present(
    balance: Balance | None, weights: LaneArray, lane: int, gains: ComplexArray
) -> None:
    if balance is not None:
        count = len(balance.present)
        for k in range(count):
            is_present = False
            for s in range(len(gains)):
                for column in range(k, gains.shape[1], count):
                    is_present = is_present or gains[s, column] != 0
                if is_present:
                    break
            put(balance.present, k, lane, get(weights, k, lane) if is_present else 0.0)


@subroutine
def selects(balance: Balance | None) -> bool:
    if balance is None:
        return False
    return balance.utility.selects


@subroutine
def load_errors(balance: Balance | None, lane: int, errors: FloatArray) -> None:
    """`errors` is [K], or empty where the gains are taken as true."""
    if balance is not None:
        for k in range(len(errors) if balance.utility.detects_on_estimate else 0):
            put(balance.errors, k, lane, errors[k])


@subroutine
def measure_energy(bank: Bank, scratch: Scratch) -> None:
    """Fill `energy`, after any change to the gains."""
    n_chains, n_streams = scratch.energy.shape
    for m in range(n_chains):
        for k in range(n_streams):
            energy = abs2(bank.gains[m, k])
            for f in range(1, bank.n_subcarriers):
                energy += abs2(bank.gains[m, f * n_streams + k])
            scratch.energy[m, k] = energy * (1 / bank.n_subcarriers)


@subroutine
def receive(bank: Bank, scratch: Scratch) -> None:
    """Fill `received`. A converter sees the whole band."""
    for m in range(len(scratch.received)):
        received = real(bank.noise[m, m])
        for k in range(len(scratch.powers)):
            received += scratch.energy[m, k] * scratch.powers[k]
        scratch.received[m] = received


@subroutine
def factorize(bank: Bank, scratch: Scratch, first: int) -> None:
    """Cholesky factor of C = A·diag(p)·Aᴴ + QᴴQ, its diagonal raised by quantization noise.

    Here and below, A is the subcarrier whose columns begin at `first`.
    """
    gains, factor, pivots, scaled = bank.gains, scratch.factor, scratch.pivots, scratch.solved
    n_chains, n_users = scaled.shape
    for m in range(n_chains):
        row, own = gains[m, first:], scratch.received[m]
        for k in range(n_users):
            scaled[0, k] = row[k] * scratch.powers[k]
        if bank.n_subcarriers > 1:
            own = real(bank.noise[m, m])
            for k in range(n_users):
                own += abs2(row[k]) * scratch.powers[k]
        pivots[m] = own + scratch.received[m] * bank.excess[m]
        for i in range(m):
            entry, other = bank.noise[m, i], gains[i, first:]
            for k in range(n_users):
                entry += scaled[0, k] * conj(other[k])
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
def whiten(bank: Bank, scratch: Scratch, first: int) -> None:
    """solved = L⁻¹A."""
    factor, solved = scratch.factor, scratch.solved
    n_chains, n_users = solved.shape
    for m in range(n_chains):
        pivot, row = scratch.pivots[m], bank.gains[m, first:]
        for k in range(n_users):
            solved[m, k] = row[k] * pivot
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
