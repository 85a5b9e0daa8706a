"""The compression of gains into observations. `interface.observations.decode` is its inverse."""

import numpy as np

from jbqa_env.base.arrays import ComplexArray
from jbqa_env.runtime.compiler import kernel
from jbqa_env.runtime.elementary import log
from jbqa_env.runtime.lane_arrays import get, put, reshaped, width, zeros
from jbqa_env.runtime.lanes import abs2, sqrt, where

_BLOCK = 18  # vectors at a time, so that their logarithms overlap in the processor


@kernel
def compress(gains: ComplexArray, compressed: ComplexArray) -> None:
    """Fill `compressed` with a·asinh|a| / |a|, for each entry. Both are contiguous."""
    flat, results = reshaped(gains, (gains.size,)), reshaped(compressed, (gains.size,))
    block = zeros((_BLOCK,), np.complex128)
    lanes = width(block)
    for first in range(0, len(flat), _BLOCK * lanes):
        source, target = flat[first : first + _BLOCK * lanes], results[first:]
        for i in range(len(source)):
            put(block, i // lanes, i % lanes, source[i])
        for j in range(_BLOCK):
            square = abs2(block[j])
            magnitude = sqrt(square)
            block[j] *= where(square < 1e-10, 1.0, log(magnitude + sqrt(square + 1.0)) / magnitude)
        for i in range(len(source)):
            target[i] = get(block, i // lanes, i % lanes)
