"""Layers on SIMD vectors. A lane holds a beam or a user, and an array runs over their features."""

import operator
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from torch import Tensor, nn

from jbqa_env.base.arrays import FloatArray, IntArray
from jbqa_env.runtime.addresses import carray, float32_pointer
from jbqa_env.runtime.compiler import array_maker, kernel, subroutine
from jbqa_env.runtime.elementary import clip, exp
from jbqa_env.runtime.lanes import LaneArray, Lanes, constant, sqrt, where

LANES = 16
Layer: TypeAlias = IntArray  # [4] the addresses of its weight and its bias, its outputs and inputs


class Layers:
    """Modules as kernels take them. Nothing is copied, so kernels see what training changes."""

    def __init__(self, modules: Sequence[nn.Module]) -> None:
        self._owners = [vars(module)["_parameters"] for module in modules for _ in range(2)]
        self._names = ["weight", "bias"] * len(modules)
        self._shapes = [(*m.get_parameter("weight").shape, 1)[:2] for m in modules]
        self._latest: tuple[list[int], IntArray] = [], np.empty(0, np.int64)

    def table(self) -> IntArray:
        """A `Layer` for each module, which must be in single precision and on the CPU."""
        addresses = list(map(Tensor.data_ptr, map(operator.getitem, self._owners, self._names)))
        known, table = self._latest
        if addresses != known:
            table = np.hstack([np.reshape(addresses, (-1, 2)), self._shapes]).astype(np.int64)
            self._latest = addresses, table
        return table


@kernel
def dense(layer: Layer, x: LaneArray, out: LaneArray) -> None:
    """out = weight·x + bias. Four outputs at a time hide the latency of their sums."""
    weight, bias = _parameters(layer)
    last = len(weight) - 1
    for h in range(0, len(weight), 4):
        i, j, k = min(h + 1, last), min(h + 2, last), min(h + 3, last)
        a, b = constant(bias[h], x[0]), constant(bias[i], x[0])
        c, d = constant(bias[j], x[0]), constant(bias[k], x[0])
        for f in range(weight.shape[1]):
            a += x[f] * weight[h, f]
            b += x[f] * weight[i, f]
            c += x[f] * weight[j, f]
            d += x[f] * weight[k, f]
        out[h], out[i], out[j], out[k] = a, b, c, d


@kernel
def mlp(layers: IntArray, x: LaneArray, hidden: LaneArray, out: LaneArray) -> None:
    """Two dense layers with SiLU between them."""
    dense(layers[0], x, hidden)
    for f in range(layers[0, 2]):
        hidden[f] *= sigmoid(hidden[f])
    dense(layers[1], hidden, out)


@kernel
def add_and_normalize(layer: Layer, x: LaneArray, change: LaneArray) -> None:
    """x = LayerNorm(x + change)."""
    weight, bias = _parameters(layer)
    mean = variance = constant(0.0, x[0])
    for f in range(len(x)):
        x[f] += change[f]
        mean += x[f] * (1 / len(x))
    for f in range(len(x)):
        x[f] -= mean
        variance += x[f] * x[f] * (1 / len(x))
    scale = 1.0 / sqrt(variance + 1e-5)
    for f in range(len(x)):
        x[f] = x[f] * scale * weight[f, 0] + bias[f]


@subroutine
def sigmoid(x: Lanes) -> Lanes:
    return 1.0 / (1.0 + exp(clip(0.0 - x, -60.0, 60.0)))


@subroutine
def relu(x: Lanes) -> Lanes:
    return where(x < 0.0, 0.0, x)


@array_maker
def _parameters(layer: Layer) -> tuple[FloatArray, FloatArray]:
    weight = carray(float32_pointer(layer[0]), (layer[2], layer[3]))
    return weight, carray(float32_pointer(layer[1]), (layer[2],))
