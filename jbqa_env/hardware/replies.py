"""Recognizing a board's usual first mistakes in the samples that it returns.

A chain that merely does not follow its input is no error, since a stuck bit or a dead amplifier
does that too. Its measured rates are then right. Only a mistake that can be named is refused.
"""

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray
from jbqa_env.base.spelling import option
from jbqa_env.hardware.receiver import ChainSettings
from jbqa_env.runtime.compiler import kernel

_SCREENED = 256  # samples, which tell a chain that follows its input from one that does not
_FOLLOWS, _CLEARLY = 0.3, 0.6  # correlation coefficients. One bit alone has 0.8.


def wrong_levels(output: ComplexArray, settings: ChainSettings) -> str | None:
    """What is wrong, if a value of the contiguous complex64 output [n, chains] is no level."""
    parts, highest = output.view(np.float32), 2.0 ** (np.repeat(settings.bits, 2) - 1) - 0.5
    if (place := _first_stray(parts, highest.astype(np.float32))) < 0:
        return None
    if not parts.any():
        return "all of its samples are zeros, which is no level. Its output may not be connected."
    m = place % len(highest) // 2
    return (
        f"with {settings.bits[m]} bits, chain {settings.chains[m]} gave {parts.flat[place]:g}, "
        f"but the levels are ±0.5, ±1.5, ... up to ±{highest[2 * m]:g}. A level is the signed code "
        "plus 0.5."
    )


def wrong_wiring(ports: ComplexArray, output: ComplexArray, settings: ChainSettings) -> str | None:
    """What is wrong, if a chain gives a delayed, mirrored or another port's signal."""
    heard, sent = (_normalized(each[:_SCREENED]) for each in (output, ports))
    matches = np.abs(heard.conj() @ sent.T)  # [chains, ports]
    for m in np.flatnonzero(matches[range(len(heard)), settings.ports] < _FOLLOWS):
        chain, port = settings.chains[m], settings.ports[m]
        if abs(heard[m] @ sent[port]) > _CLEARLY:
            return f"chain {chain} has I and Q swapped, or one of them inverted."
        if matches[m].max() > max(_CLEARLY, 4 * matches[m, port]):
            return f"chain {chain} follows port {matches[m].argmax()}, and not port {port}."
        if delay := delay_of(ports[:, port], output[:, m]):
            return describe_delay(chain, delay)
    return None


def delay_of(sent: ComplexArray, heard: ComplexArray) -> int:
    """The samples by which one signal clearly lags behind the other, or 0."""
    count = len(sent)
    early, late = np.fft.fft(_normalized(np.column_stack([sent, heard])), 2 * count)
    matches = np.abs(np.fft.ifft(late * early.conj()))
    lag = int(matches.argmax())
    return (lag + count) % (2 * count) - count if matches[lag] > _FOLLOWS else 0


def describe_delay(chain: int, delay: int) -> str:
    if delay < 0:
        return f"chain {chain} is {-delay} samples early. Lower {option('delay')} by that much."
    return (
        f"chain {chain} has a delay of {delay} samples. To remove it, add that to the receiver's "
        f"options, as in {option('delay', delay)}."
    )


def _normalized(samples: ComplexArray) -> ComplexArray:
    """Each column as a row, without its mean and of unit norm. A constant one becomes zero."""
    rows = samples.T - samples.mean(axis=0)[:, None]
    return np.asarray(rows / np.sqrt(np.vecdot(rows, rows).real.clip(1e-20))[:, None])


@kernel
def _first_stray(parts: FloatArray, highest: FloatArray) -> int:
    """The flat index of the first value that is no level, or -1."""
    for n in range(len(parts)):
        for i in range(len(highest)):
            value = parts[n, i]
            if not (value - np.floor(value) == 0.5 and abs(value) <= highest[i]):
                return n * len(highest) + i
    return -1
