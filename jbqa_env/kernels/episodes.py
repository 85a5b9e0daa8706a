"""The jobs of an environment, each from start to end without the GIL."""

from typing import NamedTuple

import numpy as np

from jbqa_env.base.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from jbqa_env.kernels.codebook import Oblique, Selected, select_beams
from jbqa_env.kernels.compression import compress
from jbqa_env.kernels.estimates import draw_estimates
from jbqa_env.kernels.features import choose_by_leverage, describe_beams
from jbqa_env.kernels.multipath import Band, draw_paths, sum_paths
from jbqa_env.kernels.power import ITERATIONS, Costs, Results, Start, control_power
from jbqa_env.kernels.repair import repair_chains
from jbqa_env.runtime.board import Board, finish, take
from jbqa_env.runtime.compiler import kernel, outer_kernel, passage, subroutine
from jbqa_env.runtime.lane_arrays import reshaped, scalar_zeros
from jbqa_env.runtime.streams import uniform

DRAW, SHOW, PAY = range(3)  # SHOW is the end of DRAW, for gains that were put there


class Episodes(NamedTuple):
    """The state of n episodes. J counts the antennas of all users, on all subcarriers."""

    by_user: ComplexArray  # [n, J, N] Hᵀ
    snr_db: FloatArray  # [n]
    scales: FloatArray  # [n] as from `select_beams`
    gains: ComplexArray  # [n, S, J]
    compressed: ComplexArray  # [n, S·J] the gains that are shown
    strength: FloatArray  # [n, S] by which repair ranks the codewords
    codewords: IntArray  # [n, M]
    bits: IntArray  # [n, M]
    log_powers: FloatArray  # [n, K] as the agent has set them, or empty for power control
    repaired: BoolArray  # [n]
    results: Results
    noise: ComplexArray = np.empty((0, 0, 0), complex)  # [n, S, S], or [n, 0, 0] if it is white
    estimates: ComplexArray = np.empty((0, 0, 0), complex)  # as `by_user`, or empty without any
    true_gains: ComplexArray = np.empty((0, 0, 0), complex)  # where `gains` are of those
    errors: FloatArray = np.empty((0, 0))  # [n, K] as in `Selected`, or [n, 0]
    weights: FloatArray = np.empty((0, 0))  # [n, K] in place of the system's, or [n, 0]


class Drawing(NamedTuple):
    """How an episode starts. The names are those of the kernels' arguments."""

    streams: IntArray  # [n, 2] handles
    n_paths: int  # or 0, if `by_user` is filled beforehand
    n_user_antennas: int
    inner: float
    outer: float
    shadowing_db: float
    snr_range: FloatArray  # [2], or empty to leave `snr_db` as it is
    roots: ComplexArray
    candidates: IntArray
    link_scale: float
    shares: FloatArray
    band: Band | None = None
    oblique: Oblique | None = None
    error: float | None = None


class Control(NamedTuple):
    """How an allocation is paid. The names are those of the kernels' arguments."""

    limits: IntArray
    budget: int
    costs: Costs
    lanes: tuple[float, ...]
    iterations: int = ITERATIONS


class SideResults(NamedTuple):
    """What `observation="features"` and `reward="relative"` need. Either array may be empty."""

    features: FloatArray  # [n, S, F]
    reference: FloatArray  # [n] the objective of the `leverage` baseline, with the rate in nats
    even_bits: IntArray  # [M] finest first
    excess: float


@outer_kernel
def serve(
    board: Board,
    episodes: Episodes,
    drawing: Drawing,
    control: Control,
    side: SideResults | None,
    patience: int,
) -> None:
    """Work off the board's blocks, until `take` runs out of patience."""
    while True:
        block = take(board, patience)
        if block < 0:
            return
        job, rows = board.blocks[block, 0], slice(board.blocks[block, 1], board.blocks[block, 2])
        if job == DRAW:
            _draw(episodes, drawing, len(control.costs.watts), rows)
        if job == PAY:
            repair(episodes, control, rows)
            score(episodes.gains[rows], episodes, control, rows)
        else:
            compress(episodes.gains[rows], episodes.compressed[rows])
            if side is not None:  # Numba drops this for None, so only its users compile it.
                describe(episodes.gains[rows], control, side, rows)
                score_reference(episodes, control, side, rows)
        finish(board)


@passage
def draw_snr(snr_db: FloatArray, span: FloatArray, streams: IntArray) -> None:
    for row in range(len(snr_db) if len(span) else 0):
        snr_db[row] = span[0] + (span[1] - span[0]) * uniform(streams[row])


@passage
def describe(gains: ComplexArray, control: Control, side: SideResults, rows: slice) -> None:
    if len(side.features):
        sizes = control.costs.n_subcarriers, len(side.even_bits)
        describe_beams(gains, sizes[0], sizes[1], side.excess, side.features[rows])


@kernel
def score_reference(episodes: Episodes, control: Control, side: SideResults, rows: slice) -> None:
    """Find what the rows' relative rewards are measured against."""
    reference = side.reference[rows]
    count, chains = len(reference), (len(reference), len(side.even_bits))
    gains = episodes.gains[rows][:count]
    codewords, bits = np.empty(chains, np.int64), np.empty(chains, np.int64)
    choose_by_leverage(gains, control.costs.n_subcarriers, side.excess, codewords)
    for row, m in np.ndindex(chains):
        bits[row, m] = side.even_bits[m]
    _, n_steered, size, _ = episodes.results.precoders.shape
    powers = np.empty((count, episodes.results.powers.shape[1]))
    precoders = np.empty((count, n_steered, size, size), np.complex128)
    results = Results(powers, reference, np.empty(count), precoders, np.empty(powers.shape))
    _score(gains, episodes, rows, codewords, bits, np.empty((0, 0)), control, results)


@passage
def repair(episodes: Episodes, control: Control, rows: slice) -> None:
    """Make the rows' chains feasible."""
    codewords, bits = episodes.codewords[rows], episodes.bits[rows]
    strength, repaired = episodes.strength[rows], episodes.repaired[rows]
    repair_chains(codewords, bits, strength, control.limits, control.budget, repaired)


@passage
def score(gains: ComplexArray, episodes: Episodes, control: Control, rows: slice) -> None:
    """Fill the rows' `results`: what their chains achieve on these gains of theirs."""
    codewords, bits = episodes.codewords[rows], episodes.bits[rows]
    powers, objective, watts, precoders, rates = episodes.results
    results = Results(powers[rows], objective[rows], watts[rows], precoders[rows], rates[rows])
    _score(gains, episodes, rows, codewords, bits, episodes.log_powers[rows], control, results)


@passage
def _draw(episodes: Episodes, drawing: Drawing, n_streams: int, rows: slice) -> None:
    by_user, snr_db, streams = episodes.by_user[rows], episodes.snr_db[rows], drawing.streams[rows]
    if drawing.n_paths:
        _draw_channels(drawing, streams, n_streams, by_user)
    draw_snr(snr_db, drawing.snr_range, streams)
    known, noise, unwanted = episodes.estimates[rows], episodes.noise[rows], episodes.codewords[:0]
    error = _estimate(by_user, n_streams, drawing.error, known)
    gains, true_gains = episodes.gains[rows], episodes.true_gains[rows]
    selected = Selected(
        gains, true_gains, noise, episodes.scales[rows], unwanted, episodes.errors[rows]
    )
    roots, candidates, shares = drawing.roots, drawing.candidates, drawing.shares
    link, oblique = drawing.link_scale, drawing.oblique
    select_beams(by_user, known, snr_db, roots, candidates, link, shares, oblique, error, selected)


@subroutine
def _estimate(
    by_user: ComplexArray, n_users: int, error: float | None, known: ComplexArray
) -> float:
    if error is None:
        return 0.0
    draw_estimates(by_user, n_users, error, known)
    return error


@kernel
def _draw_channels(
    drawing: Drawing, streams: IntArray, n_streams: int, by_user: ComplexArray
) -> None:
    count, n_columns, n_antennas = by_user.shape
    shape = (count * n_streams, 1 + drawing.n_paths, 4 if n_columns > n_streams else 3)
    uniforms = scalar_zeros(shape, np.float64)
    for row in range(count):
        own = uniforms[row * n_streams : (row + 1) * n_streams]
        draw_paths(streams[row], drawing.n_user_antennas, own)
    channels = reshaped(by_user, (count * n_columns, n_antennas))
    sum_paths(uniforms, drawing.inner, drawing.outer, drawing.shadowing_db, drawing.band, channels)


@passage
def _score(
    gains: ComplexArray,
    episodes: Episodes,
    rows: slice,
    codewords: IntArray,
    bits: IntArray,
    log_powers: FloatArray,
    control: Control,
    results: Results,
) -> None:
    """With power control, unless there are `log_powers`: the first iteration only scores them."""
    iterations = 1 if len(log_powers) else control.iterations
    noise, errors, costs = episodes.noise[rows], episodes.errors[rows], control.costs
    start, lanes = Start(log_powers, noise[:0]), control.lanes
    weights = episodes.weights[rows]
    control_power(
        gains, codewords, bits, noise, errors, weights, start, costs, iterations, results, lanes
    )
