"""The two jobs of a batched environment, each from start to end without the GIL."""

from typing import NamedTuple

import numpy as np

from jbqa_env.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from jbqa_env.kernels.board import Board, finish, take
from jbqa_env.kernels.codebook import select_beams
from jbqa_env.kernels.compiler import array_maker, kernel
from jbqa_env.kernels.compression import compress
from jbqa_env.kernels.multipath import sum_paths
from jbqa_env.kernels.power import Results, control_power
from jbqa_env.kernels.repair import repair_chains
from jbqa_env.kernels.streams import fill_uniform, uniform

DRAW, PAY = range(2)


class Episodes(NamedTuple):
    """The state of n episodes."""

    by_user: ComplexArray  # [n, K, N] Hᵀ
    snr_db: FloatArray  # [n]
    scales: FloatArray  # [n] as from `select_beams`
    gains: ComplexArray  # [n, S, K]
    compressed: ComplexArray  # [n, S·K]
    codewords: IntArray  # [n, M]
    bits: IntArray  # [n, M]
    repaired: BoolArray  # [n]
    results: Results


class Drawing(NamedTuple):
    """How an episode starts. The names are those of the kernels' arguments."""

    streams: IntArray  # [n, 2] handles
    n_paths: int  # or 0, if `by_user` is filled beforehand
    inner: float
    outer: float
    shadowing_db: float
    snr_range: FloatArray  # [2], or empty to leave `snr_db` as it is
    roots: ComplexArray
    candidates: IntArray
    link_scale: float


class Paying(NamedTuple):
    """How an episode ends. The names are those of the kernels' arguments."""

    budget: int
    table: FloatArray
    max_power: float
    kappa: float
    iterations: int


@kernel
def serve(
    board: Board, episodes: Episodes, drawing: Drawing, paying: Paying, patience: int
) -> None:
    """Work off the board's blocks, until `take` runs out of patience."""
    while True:
        block = take(board, patience)
        if block < 0:
            return
        rows = slice(board.blocks[block, 1], board.blocks[block, 2])
        if board.blocks[block, 0] == DRAW:
            _draw(episodes, drawing, rows)
        else:
            _pay(episodes, paying, rows)
        finish(board)


@array_maker
def _draw(episodes: Episodes, drawing: Drawing, rows: slice) -> None:
    by_user, snr_db, streams = episodes.by_user[rows], episodes.snr_db[rows], drawing.streams[rows]
    count, n_users, n_antennas = by_user.shape
    if drawing.n_paths:
        uniforms = np.empty((count * n_users, 1 + drawing.n_paths, 3))
        for row in range(count):
            fill_uniform(streams[row], uniforms.reshape(count, -1)[row])
        channels = by_user.reshape(-1, n_antennas)
        sum_paths(uniforms, drawing.inner, drawing.outer, drawing.shadowing_db, channels)
    if len(drawing.snr_range):
        low, high = drawing.snr_range[0], drawing.snr_range[1]
        for row in range(count):
            snr_db[row] = low + (high - low) * uniform(streams[row])
    gains, scales = episodes.gains[rows], episodes.scales[rows]
    roots, candidates = drawing.roots, drawing.candidates
    select_beams(by_user, roots, candidates, snr_db, drawing.link_scale, gains, scales)
    compress(gains.reshape(-1), episodes.compressed[rows].reshape(-1))


@array_maker
def _pay(episodes: Episodes, paying: Paying, rows: slice) -> None:
    gains, codewords, bits = episodes.gains[rows], episodes.codewords[rows], episodes.bits[rows]
    budget, table, max_power, kappa, iterations = paying
    repair_chains(codewords, bits, gains.shape[1], budget, episodes.repaired[rows])
    noise, start = np.empty((0, 0, 0), np.complex128), np.empty((0, 0))  # the standard ones
    powers, objective, total_power = episodes.results
    results = Results(powers[rows], objective[rows], total_power[rows])
    control_power(
        gains, codewords, bits, noise, start, table, max_power, kappa, iterations, results
    )
