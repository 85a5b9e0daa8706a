"""A tracking episode's start and step, without the GIL.

How many random numbers a step draws never depends on the action, so a seed fixes the episode.
"""

import math
from typing import NamedTuple

import numpy as np

from jbqa_env.base.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from jbqa_env.kernels.codebook import all_beams, mean_power
from jbqa_env.kernels.compression import compress
from jbqa_env.kernels.episodes import (
    DRAW,
    PAY,
    Control,
    Drawing,
    Episodes,
    SideResults,
    describe,
    draw_snr,
    repair,
    score,
    score_reference,
)
from jbqa_env.kernels.multipath import sum_paths
from jbqa_env.runtime.board import Board, finish, take
from jbqa_env.runtime.compiler import outer_kernel, passage, subroutine
from jbqa_env.runtime.streams import Handle, fill_uniform, uniform

# 3GPP TR 38.901 has 12 to 15 m for the correlation distance of clusters in a street canyon.
PATH_LIFE = 15.0  # m
# A person's body, measured at 73.5 GHz: arXiv 1709.05883.
FADE_DB = (12.0, 16.0)
FADE_TIME = (0.26, 0.30)  # s
LOOK = PAY + 1  # a job: the channel's part of a step alone


class Tracks(NamedTuple):
    """What n tracking episodes have beyond `Episodes`, whose gains are the true ones."""

    uniforms: FloatArray  # [n, K, 1 + L, 3] as `by_path` gives them
    headings: ComplexArray  # [n, K, L] exp(jψ)
    strides: FloatArray  # [n] meters per step
    fades: FloatArray  # [n, K, 2] seconds that a blockage still lasts, and its amplitude
    measured: ComplexArray  # [n, N, K]
    ages: IntArray  # [n, N]
    bits: IntArray  # [n, N] of the last step
    switched: BoolArray  # [n] whether that step took a beam that the one before had not


class Motion(NamedTuple):
    """`TrackingSettings`, as the kernels take them."""

    least_stride: float
    most_stride: float
    wavelength: float
    step_time: float
    blockage_rate: float
    n_pilots: int
    sweep_bits: int
    plans_on_pilots: bool = False  # whether power control is given the measured gains


@outer_kernel
def serve(
    board: Board,
    episodes: Episodes,
    drawing: Drawing,
    control: Control,
    side: SideResults | None,
    tracks: Tracks,
    motion: Motion,
    patience: int,
) -> None:
    """Work off the board's blocks, until `take` runs out of patience."""
    while True:
        block = take(board, patience)
        if block < 0:
            return
        job, first, end = board.blocks[block, 0], board.blocks[block, 1], board.blocks[block, 2]
        rows = slice(first, end)
        _next_frames(job == DRAW, episodes, drawing, tracks, motion, first, end)
        if job == PAY:
            repair(episodes, control, rows)
        if job != LOOK:
            _listen(
                job == DRAW,
                episodes,
                drawing.streams,
                control.costs.table,
                tracks,
                motion,
                first,
                end,
            )
            compress(tracks.measured[rows], episodes.compressed[rows])
            if side is not None:
                describe(tracks.measured[rows], control, side, rows)
                if job == DRAW:  # Later frames would tell of beams that nobody listened to.
                    score_reference(episodes, control, side, rows)
        if job == PAY:
            known = tracks.measured if motion.plans_on_pilots else episodes.gains
            score(known[rows], episodes, control, rows)
        finish(board)


@passage
def _next_frames(
    starts: bool,
    episodes: Episodes,
    drawing: Drawing,
    tracks: Tracks,
    motion: Motion,
    first: int,
    end: int,
) -> None:
    rows = slice(first, end)
    by_user, uniforms = episodes.by_user[rows], tracks.uniforms[rows]
    for row in range(first, end):
        if not starts:
            _move(
                tracks, row, drawing.inner, drawing.outer, motion.wavelength, drawing.streams[row]
            )
        elif drawing.n_paths:
            fill_uniform(drawing.streams[row], tracks.uniforms[row].reshape(-1))
    if drawing.n_paths:
        paths = uniforms.reshape(-1, 1 + drawing.n_paths, 3)
        channels = by_user.reshape(-1, by_user.shape[2])
        sum_paths(paths, drawing.inner, drawing.outer, drawing.shadowing_db, None, channels)
    if starts:
        draw_snr(episodes.snr_db[rows], drawing.snr_range, drawing.streams[rows])
    for row in range(first, end):
        if starts:
            _set_off(tracks, row, motion, drawing.streams[row])
            episodes.scales[row] = _scale(episodes.by_user[row], episodes.snr_db[row], drawing)
        elif motion.blockage_rate:
            _block(episodes.by_user[row], tracks.fades[row], motion, drawing.streams[row])
    all_beams(by_user, drawing.roots, episodes.scales[rows], drawing.shares, episodes.gains[rows])


@subroutine
def _set_off(tracks: Tracks, row: int, motion: Motion, stream: Handle) -> None:
    spread = motion.most_stride - motion.least_stride
    tracks.strides[row] = motion.least_stride + spread * uniform(stream)
    for k in range(tracks.headings.shape[1]):
        tracks.fades[row, k, 0] = 0.0
        for path in range(tracks.headings.shape[2]):
            tracks.headings[row, k, path] = _phasor(uniform(stream))


@subroutine
def _scale(by_user: ComplexArray, snr_db: float, drawing: Drawing) -> float:
    """P_max / σ², or NaN as in `select_beams`."""
    if np.isnan(snr_db):
        return drawing.link_scale
    mean = mean_power(by_user, drawing.shares)
    return float(10 ** (snr_db / 10) / mean) if 1e-200 < mean < 1e200 else np.nan


@subroutine
def _move(
    tracks: Tracks, row: int, inner: float, outer: float, wavelength: float, stream: Handle
) -> None:
    uniforms, headings, stride = tracks.uniforms[row], tracks.headings[row], tracks.strides[row]
    renewal = -math.expm1(-stride / PATH_LIFE)
    for k in range(len(headings)):
        distance = math.sqrt(inner**2 + uniforms[k, 0, 0] * (outer**2 - inner**2))
        for path in range(headings.shape[1]):
            numbers = uniforms[k, 1 + path]
            if uniform(stream) < renewal:
                fill_uniform(stream, numbers)
                headings[k, path] = _phasor(uniform(stream))
            else:
                phase = numbers[1] + stride * headings[k, path].real / wavelength
                numbers[1] = phase - math.floor(phase)
                numbers[2] += stride * headings[k, path].imag / (math.pi * distance)


@subroutine
def _block(by_user: ComplexArray, fades: FloatArray, motion: Motion, stream: Handle) -> None:
    """Let blockages begin and end, and fade the users that are behind one."""
    for k in range(len(fades)):
        fades[k, 0] -= motion.step_time
        since = -math.log(1 - uniform(stream)) / motion.blockage_rate  # the latest one began
        if since < motion.step_time:
            fades[k, 0] = _between(FADE_TIME, stream) - since
            fades[k, 1] = 10 ** (-_between(FADE_DB, stream) / 20)
        for n in range(by_user.shape[1] if fades[k, 0] > 0 else 0):
            by_user[k, n] *= fades[k, 1]


@subroutine
def _listen(
    sweeps: bool,
    episodes: Episodes,
    streams: IntArray,
    table: FloatArray,
    tracks: Tracks,
    motion: Motion,
    first: int,
    end: int,
) -> None:
    """Measure the chains' beams, or in a sweep all of them."""
    for row in range(first, end):
        bits, ages, codewords = tracks.bits[row], tracks.ages[row], episodes.codewords[row]
        held = added = 0
        for m in range(len(codewords)):
            added += episodes.bits[row, m] > 0 and bits[codewords[m]] == 0
        for s in range(len(bits)):
            held += ages[s] > 0 or bits[s] > 0  # None is after the initial sweep.
            bits[s] = 0
        tracks.switched[row] = added > 0 and held > 0
        for m in range(0 if sweeps else len(codewords)):
            bits[codewords[m]] = episodes.bits[row, m]
        for s in range(len(bits)):
            ages[s] += 1
            if sweeps or bits[s]:
                excess = table[0, motion.sweep_bits if sweeps else bits[s]]
                true, measured = episodes.gains[row, s], tracks.measured[row, s]
                episodes.strength[row, s] = _measure(true, measured, excess, motion, streams[row])
                ages[s] = 0
        for m in range(0 if sweeps else len(codewords)):
            if episodes.bits[row, m] == 0:  # A sleeping chain skips what `_measure` would draw.
                for _ in range(2 * tracks.measured.shape[2]):
                    uniform(streams[row])


@subroutine
def _measure(
    true: ComplexArray, measured: ComplexArray, excess: float, motion: Motion, stream: Handle
) -> float:
    """Fill `measured`, and return its energy."""
    received, energy = 1.0, 0.0
    for gain in true:
        received += gain.real**2 + gain.imag**2
    variance = (1 + excess * received) / motion.n_pilots
    for k in range(len(true)):
        size = math.sqrt(-variance * math.log(1 - uniform(stream)))
        measured[k] = true[k] + size * _phasor(uniform(stream))
        energy += measured[k].real ** 2 + measured[k].imag ** 2
    return energy


@subroutine
def _phasor(turns: float) -> complex:
    return complex(math.cos(2 * math.pi * turns), math.sin(2 * math.pi * turns))


@subroutine
def _between(span: tuple[float, float], stream: Handle) -> float:
    return span[0] + (span[1] - span[0]) * uniform(stream)
