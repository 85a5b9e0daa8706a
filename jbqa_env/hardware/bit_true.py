"""The receiver in fixed point: switch, gain, clipping and a uniform quantizer."""

import dataclasses
import functools

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray
from jbqa_env.hardware.impairments import Impairments
from jbqa_env.hardware.receiver import GAIN_FRACTION_BITS, ChainSettings, checked_input
from jbqa_env.runtime.compiler import kernel

INPUT_FRACTION_BITS = 23  # An input is a signed 24-bit word.


class BitTrueReceiver:
    """A `Receiver` in integer arithmetic. It defines the codes that the Verilog must give.

    Args:
        impairments: Faults of its converters. By default, it has none.

    Example:
        >>> receiver = jbqa.hardware.BitTrueReceiver()
        >>> receiver.configure(jbqa.hardware.ChainSettings(2, (1,), (3,), (4.0,)))
        >>> receiver.process(np.array([[0, 0.3 - 0.6j]]))
        array([[1.5-2.5j]], dtype=complex64)
    """

    def __init__(self, impairments: Impairments | None = None) -> None:
        self.impairments = impairments or Impairments()
        self._settings: ChainSettings | None = None

    def configure(self, settings: ChainSettings) -> float | None:
        self._settings = settings
        return None

    def process(self, samples: ComplexArray) -> ComplexArray:
        samples, settings = checked_input(samples, self._settings)
        parts = samples.view(np.float32).reshape(len(samples), settings.n_ports, 2)
        if self.impairments.changes_input:  # Each chain then needs an input of its own.
            parts = self.impairments.on_input(parts.take(settings.ports, axis=1), settings)
            settings = behind_the_switch(settings)
        codes = self.impairments.on_codes(self._datapath(to_words(parts), settings), settings)
        return np.add(codes, 0.5, dtype=np.float32).view(np.complex64)[..., 0]

    def close(self) -> None:
        """It holds nothing."""

    def _datapath(self, words: IntArray, settings: ChainSettings) -> IntArray:
        """Signed codes [n, chains, 2] for input words [n, ports, 2]."""
        return _quantize(
            words, *map(np.array, (settings.ports, settings.bits, settings.gain_words))
        )


@functools.cache
def compile_receiver() -> None:
    """Have the kernels of the simulated receivers ready."""
    receiver = BitTrueReceiver(Impairments(noise=0.1))
    receiver.configure(ChainSettings(1, (0,), (1,), (1.0,)))
    receiver.process(np.zeros((2, 1), np.complex64))


def behind_the_switch(settings: ChainSettings) -> ChainSettings:
    """The same for an input that has one column for each chain."""
    count = len(settings.ports)
    return dataclasses.replace(settings, n_ports=count, ports=tuple(range(count)))


@kernel
def to_words(parts: FloatArray) -> IntArray:
    """The input words of contiguous float32 values, which saturate at full scale."""
    scale = np.float32(2**INPUT_FRACTION_BITS)
    words = np.empty(parts.shape, np.int32)
    values, flat = parts.reshape(-1), words.reshape(-1)
    for i in range(len(values)):
        flat[i] = np.int32(np.rint(min(max(values[i] * scale, -scale), scale - np.float32(1))))
    return words


@kernel
def _quantize(words: IntArray, ports: IntArray, bits: IntArray, gains: IntArray) -> IntArray:
    codes = np.empty((len(words), len(ports), 2), np.int8)
    for m in range(len(ports)):
        port, gain, half = np.uint64(ports[m]), gains[m], 1 << bits[m] - 1
        for n in range(len(words)):
            for part in range(2):
                steps = words[n, port, part] * gain >> INPUT_FRACTION_BITS + GAIN_FRACTION_BITS
                codes[n, m, part] = min(max(steps, -half), half - 1)
    return codes
