"""Layers on SIMD vectors. A lane holds a beam or a user, and an array runs over their features."""

import operator
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules import module as base

from jbqa_env.base.arrays import FloatArray, IntArray
from jbqa_env.runtime.addresses import carray, float32_pointer
from jbqa_env.runtime.compiler import array_maker, kernel, subroutine
from jbqa_env.runtime.elementary import clip, exp
from jbqa_env.runtime.lanes import LaneArray, Lanes, constant, sqrt, where

LANES = 16
Layer: TypeAlias = IntArray  # [4] the addresses of its weight and its bias, its outputs and inputs


class Layers:
    """A network's layers as kernels take them, for as long as it is plainly one of ours.

    Nothing is copied, so kernels see what training changes.

    Args:
        kind: the class whose `forward` the kernels follow. It is built from an `architecture`.
        names: of the layers, in the order of the table.
    """

    def __init__(self, network: nn.Module, kind: type[nn.Module], names: Sequence[str]) -> None:
        self._network, self._kind, self._names = network, kind, names
        self._latest: tuple[_Watch, IntArray | None] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": None}

    def table(self) -> IntArray | None:
        """A `Layer` for each name, or None if only PyTorch can run the network as it is now."""
        if (latest := self._latest) is None or latest[0].has_changed():
            network, table = self._network, None
            if is_as_built(network, self._kind) and all(map(_is_readable, network.parameters())):
                layers: list[Any] = list(map(network.get_submodule, self._names))
                pairs = ((each.weight, each.bias) for each in layers)
                rows = [(w.data_ptr(), bias.data_ptr(), *w.shape, 1)[:4] for w, bias in pairs]
                table = np.array(rows, np.int64)
            self._latest = latest = _Watch(network), table
        return latest[1]


def is_as_built(network: Any, kind: type[nn.Module]) -> bool:
    """Whether it differs from a new one of this class in nothing but its weights' values."""
    if type(network) is not kind or any(_hooks_of(network)):
        return False
    with torch.device("meta"):
        return _outline(network) == _outline(kind(network.architecture))


def _is_readable(weight: Tensor) -> bool:
    is_single = type(weight) is nn.Parameter and weight.dtype is torch.float32
    return is_single and weight.is_cpu and weight.is_contiguous()


def _outline(network: nn.Module) -> list[object]:
    """Each module's class, its public attributes, and the shapes of its weights."""
    return [
        (
            name,
            type(module),
            {
                key: value
                for key, value in vars(module).items()
                if key[0] != "_" and key != "training" and not isinstance(value, Tensor)
            },
            {key: value.shape for key, value in module.named_parameters(recurse=False)},
        )
        for name, module in network.named_modules(remove_duplicate=False)
    ]


def _hooks_of(network: nn.Module) -> list[dict[Any, Any]]:
    everywhere = [base._global_forward_hooks, base._global_forward_pre_hooks]
    return everywhere + [
        hooks
        for each in network.modules()
        for hooks in (each._forward_hooks, each._forward_pre_hooks)
    ]


class _Watch:
    """Tells within microseconds whether anything but the weights' values has changed."""

    def __init__(self, network: nn.Module) -> None:
        modules = list(network.modules())
        self._hooks, self._attributes = _hooks_of(network), list(map(vars, modules))
        self._parts: list[dict[str, Any]] = [each._modules for each in modules if each._modules]
        self._parts += [vars(m) for m in modules if m is network or isinstance(m, nn.LayerNorm)]
        places = [
            (m._parameters, name)
            for m in modules
            for name, p in m._parameters.items()
            if p is not None
        ]
        self._owners, self._keys = zip(*places, strict=True)
        # While these live, no other tensor can take one of their addresses.
        self._held = [each.detach() for each in network.parameters()]
        self._copies, self._marks = list(map(dict, self._parts)), self._present_marks()

    def has_changed(self) -> bool:
        try:
            return self._parts != self._copies or self._present_marks() != self._marks
        except (KeyError, TypeError, RuntimeError):  # A weight has gone, or is of another kind.
            return True

    def _present_marks(self) -> list[object]:
        weights: list[Any] = list(map(operator.getitem, self._owners, self._keys))
        return [
            any(self._hooks),
            sum(map(len, self._attributes)),
            all(map(Tensor.is_contiguous, weights)),
            *map(Tensor.data_ptr, weights),
        ]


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
