"""A hash, and the random numbers that it seeds, as Python makes them but without the GIL.

Released channels, estimates and labels are defined by `hashlib.blake2b` and NumPy's `default_rng`,
which take twice as long as all the rest of a step. So does the noise of a hardware receiver's
burst. Tests set these against them, bit for bit.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.np.random import _constants as ziggurat

from jbqa_env.base.arrays import FloatArray, IntArray
from jbqa_env.runtime.compiler import kernel, subroutine
from jbqa_env.runtime.lane_arrays import get, put, scalar_zeros, width, zeros
from jbqa_env.runtime.lanes import LaneArray, constant, native, rotated_xor, wrapping_add

_U = np.uint64

# BLAKE2b, as in RFC 7693: its first state, and the order in which each round takes the words.
_START = np.array([math.isqrt(p << 128) % 2**64 for p in (2, 3, 5, 7, 11, 13, 17, 19)], _U)
_ORDERS = (
    "0123456789abcdef ea489fd61c02b753 b8c052fdae367194 7931dcbe265a40f8 905724afe1bc683d "
    "2c6a0b834d75fe19 c51fed4a0763928b db7ec13950f4862a 6fe9b308c2d714a5 a2847615fb9e3cd0"
)
_SCHEDULE = np.array([[int(digit, 16) for digit in order] for order in _ORDERS.split()])
_EIGHT_BYTES = _U(0x01010008)  # the parameters of a plain hash of this length

_PCG_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_EDGE, _INVERSE_EDGE = map(np.float32, (ziggurat.ziggurat_nor_r_f, ziggurat.ziggurat_nor_inv_r_f))


@kernel
def hash_rows(words: IntArray, hashes: IntArray) -> None:
    """Fill [n] with the 8-byte BLAKE2b of each row of uint64 `words`, as a big-endian number."""
    state, work, block = zeros((8,), np.uint64), zeros((16,), np.uint64), zeros((16,), np.uint64)
    (count, length), lanes = words.shape, width(state)
    for first in range(0, count, lanes):
        for i in range(8):
            state[i] = constant(_START[i] if i else _START[0] ^ _EIGHT_BYTES, state[0])
        for done in range(0, length, 16):
            for lane in range(min(lanes, count - first)):
                for i in range(16):
                    put(
                        block,
                        i,
                        lane,
                        words[first + lane, done + i] if done + i < length else _U(0),
                    )
            _compress(state, work, block, 8 * min(done + 16, length), done + 16 >= length)
        for lane in range(min(lanes, count - first)):
            hashes[first + lane] = _swap_bytes(get(state, 0, lane))


@subroutine
def _compress(state: LaneArray, v: LaneArray, block: LaneArray, size: int, is_last: bool) -> None:
    for i in range(8):
        v[i], v[8 + i] = state[i], constant(_START[i], state[0])
    v[12], v[14] = rotated_xor(v[12], size, 0), rotated_xor(v[14], -1 if is_last else 0, 0)
    for turn in range(12):
        for step in range(8):  # the columns of v as a 4 x 4 matrix, and then its diagonals
            a, slant = step % 4, step // 4
            b, c, d = 4 + (a + slant) % 4, 8 + (a + 2 * slant) % 4, 12 + (a + 3 * slant) % 4
            for half in range(2):
                word = block[_SCHEDULE[turn % 10, 2 * step + half]]
                v[a] = wrapping_add(wrapping_add(v[a], v[b]), word)
                v[d] = rotated_xor(v[d], v[a], 16 if half else 32)
                v[c] = wrapping_add(v[c], v[d])
                v[b] = rotated_xor(v[b], v[c], 63 if half else 24)
    for i in range(8):
        state[i] = rotated_xor(rotated_xor(v[i], v[8 + i], 0), state[i], 0)


@kernel
def fill_normal(seed: np.uint64, values: FloatArray) -> None:
    """As `np.random.default_rng(seed).standard_normal(out=values)`, for a uint64 seed."""
    generator = scalar_zeros((4,), np.uint64)  # PCG64's state and increment, low halves first
    words = scalar_zeros((4,), np.uint64)
    words[0], words[1] = seed & _U(0xFFFFFFFF), seed >> _U(32)
    _sow(words, scalar_zeros((8,), np.uint64), generator)
    for i in range(len(values)):
        values[i] = _normal(generator)


def row_uniforms(seed: int, rows: range, count: int) -> FloatArray:
    """For each row, `default_rng(SeedSequence(seed, spawn_key=(row,))).random(count)`."""
    words = np.tile(np.array([*_words_of(seed, 4), 0], _U), (len(rows), 1))
    words[:, -1] = rows
    _fill_uniform(words, values := np.empty((len(rows), count)))
    return values


def distinct_choices(hashes: IntArray, seed: int, among: int, count: int) -> IntArray:
    """For each hash above 2^32, `default_rng([hash, seed]).choice(among, count, replace=False)`."""
    words = np.tile(np.array([0, 0, *_words_of(seed, 2)], _U), (len(hashes), 1))
    words[:, 1], words[:, 0] = np.divmod(hashes, _U(2**32))
    _fill_choices(words, among, chosen := np.empty((len(hashes), count), np.int64))
    return chosen


def _words_of(number: int, least: int) -> list[int]:
    """Its words of 32 bits, the lowest first."""
    return [number >> s & 0xFFFFFFFF for s in range(0, max(number.bit_length(), 32 * least), 32)]


@kernel
def _fill_uniform(words: IntArray, values: FloatArray) -> None:
    generator, pool = scalar_zeros((4,), np.uint64), scalar_zeros((8,), np.uint64)
    for row in range(len(words)):
        _sow(words[row], pool, generator)
        for i in range(values.shape[1]):
            values[row, i] = _uniform(generator)


@kernel
def _fill_choices(words: IntArray, among: int, chosen: IntArray) -> None:
    """Floyd's sampling, and then a shuffle."""
    generator, pool = scalar_zeros((6,), np.uint64), scalar_zeros((8,), np.uint64)
    for row in range(len(words)):
        _sow(words[row], pool, generator)
        own, generator[4] = chosen[row], 0
        for i in range(len(own)):
            last = among - len(own) + i
            own[i] = _up_to(last, generator)
            for earlier in range(i):
                if own[earlier] == own[i]:
                    own[i] = last
        for i in range(len(own) - 1, 0, -1):
            j = _up_to(i, generator)
            own[i], own[j] = own[j], own[i]


@subroutine
def _up_to(most: int, generator: IntArray) -> int:
    """A whole number from 0 to `most`, by Lemire's method."""
    while most:
        product = np.int64(_next_half(generator)) * (most + 1)
        if product & 0xFFFFFFFF >= (0xFFFFFFFF - most) % (most + 1):
            return int(product >> 32)
    return 0


def single_normals(stream: np.random.Generator, count: int) -> FloatArray:
    """As `stream.standard_normal(count, np.float32)`, in a third of the time."""
    state: Any = stream.bit_generator.state
    if state["bit_generator"] != "PCG64":
        return stream.standard_normal(count, np.float32)
    halves = [half for n in ("state", "inc") for half in divmod(state["state"][n], 2**64)[::-1]]
    generator = np.array([*halves, state["has_uint32"], state["uinteger"]], _U)
    _fill_single_normal(generator, values := np.empty(count, np.float32))
    low, high, _, _, state["has_uint32"], state["uinteger"] = generator.tolist()
    state["state"]["state"] = high << 64 | low
    stream.bit_generator.state = state
    return values


@kernel
def _fill_single_normal(generator: IntArray, values: FloatArray) -> None:
    for i in range(len(values)):
        values[i] = _single_normal(generator)


@subroutine
def _sow(words: IntArray, pool: IntArray, generator: IntArray) -> None:
    """NumPy's `SeedSequence` of four or more words of 32 bits, and then PCG64's own seeding."""
    key = _U(0x43B0D7E5)
    for i in range(4):
        pool[i], key = _scramble(words[i], key, _U(0x931E8875))
        pool[4 + i] = 0
    for source, target in np.ndindex(len(words), 4):
        if source != target:
            word, key = _scramble((pool if source < 4 else words)[source], key, _U(0x931E8875))
            pool[target] = _fold(_U(0xCA01F9DD) * pool[target] - _U(0x4973F715) * word)
    key = _U(0x8B51F9DD)
    for i in range(8):
        word, key = _scramble(pool[i % 4], key, _U(0x58F38DED))
        pool[4 + i // 2] |= word << _U(32 * (i % 2))
    generator[2], generator[3] = pool[7] << _U(1) | _U(1), pool[6] << _U(1) | pool[7] >> _U(63)
    generator[0] = generator[2] + pool[5]
    generator[1] = generator[3] + pool[4] + _U(generator[0] < pool[5])
    _next(generator)


@subroutine
def _scramble(word: Any, key: Any, multiplier: Any) -> tuple[Any, Any]:
    return _fold((word ^ key) * key * multiplier), key * multiplier


@subroutine
def _fold(word: Any) -> Any:
    low = word & _U(0xFFFFFFFF)
    return low ^ low >> _U(16)


@subroutine
def _next(generator: IntArray) -> Any:
    low, high = _advance(generator[0], generator[1], generator[2], generator[3])
    generator[0], generator[1] = low, high
    word, turn = low ^ high, high >> _U(58)
    return word >> turn | word << (_U(64) - turn) % _U(64)


@subroutine
def _uniform(generator: IntArray) -> float:
    return float(_next(generator) >> _U(11)) * 2.0**-53


@subroutine
def _normal(generator: IntArray) -> float:
    """Marsaglia and Tsang's ziggurat, with NumPy's tables and its use of each word's bits."""
    while True:
        word = _next(generator)
        layer, size = np.int64(word & _U(0xFF)), word >> _U(9) & _U(2**52 - 1)
        x = (1 - 2 * np.int64(word >> _U(8) & _U(1))) * np.int64(size) * ziggurat.wi_double[layer]
        if size < ziggurat.ki_double[layer]:
            return float(x)
        while layer == 0:
            beyond = -ziggurat.ziggurat_nor_inv_r * math.log1p(-_uniform(generator))
            if -2 * math.log1p(-_uniform(generator)) > beyond * beyond:
                return float(ziggurat.ziggurat_nor_r + beyond) * (-1 if size & _U(0x100) else 1)
        low, high = ziggurat.fi_double[layer], ziggurat.fi_double[layer - 1]
        if (high - low) * _uniform(generator) + low < math.exp(-0.5 * x * x):
            return float(x)


@subroutine
def _next_half(generator: IntArray) -> Any:
    """32 bits. Places 4 and 5 say whether half of the last word is left, and hold it."""
    generator[4] ^= _U(1)
    if not generator[4]:
        return generator[5]
    word = _next(generator)
    generator[5] = word >> _U(32)
    return word & _U(0xFFFFFFFF)


@subroutine
def _single_uniform(generator: IntArray) -> Any:
    return np.float32(np.int64(_next_half(generator) >> _U(8))) * np.float32(2.0**-24)


@subroutine
def _single_normal(generator: IntArray) -> Any:
    """`_normal` as NumPy has it for single precision."""
    while True:
        word = np.int64(_next_half(generator))
        layer, size = word & 0xFF, word >> 9
        x = np.float32((1 - 2 * (word >> 8 & 1)) * size) * ziggurat.wi_float[layer]
        if size < ziggurat.ki_float[layer]:
            return x
        while layer == 0:
            beyond = -_INVERSE_EDGE * np.log1p(-_single_uniform(generator))
            if -2 * np.log1p(-_single_uniform(generator)) > beyond * beyond:
                return (_EDGE + beyond) * np.float32(-1 if size & 0x100 else 1)
        low, high = ziggurat.fi_float[layer], ziggurat.fi_float[layer - 1]
        if (high - low) * _single_uniform(generator) + low < math.exp(-0.5 * x * x):
            return x


@native
def _advance(_: Any, low: Any, high: Any, low_step: Any, high_step: Any) -> Any:
    """PCG64's next state, in 128 bits."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wide = ir.IntType(128)
        halves = [
            builder.shl(builder.zext(v, wide), wide(64 * (i % 2))) for i, v in enumerate(values)
        ]
        product = builder.mul(builder.or_(*halves[:2]), wide(_PCG_MULTIPLIER))
        state = builder.add(product, builder.or_(*halves[2:]))
        parts = [builder.trunc(builder.lshr(state, wide(n)), values[0].type) for n in (0, 64)]
        return cgutils.pack_array(builder, parts)

    return types.UniTuple(low, 2)(low, high, low_step, high_step), generate


@native
def _swap_bytes(_: Any, word: Any) -> Any:
    return word(word), lambda context, builder, signature, values: builder.bswap(values[0])
