"""Checking a device against the protocol, a rule at a time.

The checks of the signal path allow for the noise and tolerances of real converters.
"""

import dataclasses
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray
from jbqa_env.hardware import wire
from jbqa_env.hardware.backends import open_receiver
from jbqa_env.hardware.receiver import ChainSettings, DeviceError, Receiver
from jbqa_env.hardware.remote import TIMEOUT, RemoteReceiver


class Finding(NamedTuple):
    rule: str
    failure: str | None


class _Broken(Exception):
    """The device breaks the rule that is being checked."""


def check_device(
    address: str | Receiver, *, n_ports: int = 12, n_chains: int = 8, timeout: float = TIMEOUT
) -> Iterator[Finding]:
    """A finding per rule. If the first fails, the others cannot be checked.

    A receiver in this process, such as a radio, has no protocol. Only its signal path is checked.
    """
    with closing(open_receiver(address, timeout)) as device:
        bench = _Bench(device, n_ports, n_chains)
        rules = _SIGNAL_RULES | (_PROTOCOL_RULES if isinstance(device, RemoteReceiver) else {})
        for index, (rule, check) in enumerate(rules.items()):
            try:
                check(bench)
                yield Finding(rule, None)
            except (_Broken, DeviceError, wire.ProtocolError) as error:
                yield Finding(rule, str(error))
                if index == 0 or (rules.keys() == _SIGNAL_RULES.keys() and index == 1):
                    return


class _Bench:
    def __init__(self, device: Any, n_ports: int, n_chains: int) -> None:
        self.device, self.n_ports, self.n_chains = device, n_ports, n_chains
        parts = np.random.default_rng(0).uniform(-0.5, 0.5, (2048, 2 * n_ports))
        self.signal: ComplexArray = parts.astype(np.float32).view(np.complex64)

    def settings(self, bits: int = 8, gain: float = 200.0, shift: int = 1) -> ChainSettings:
        ports = tuple((shift - m) % self.n_ports for m in range(self.n_chains))
        return ChainSettings(self.n_ports, ports, (bits,) * self.n_chains, (gain,) * self.n_chains)

    def run(self, settings: ChainSettings) -> FloatArray:
        """The output's I and Q, [n, chains, 2]."""
        self.device.configure(settings)
        return _parts(self.device.process(self.signal))

    def selected(self, settings: ChainSettings) -> FloatArray:
        return _parts(self.signal[:, settings.ports])

    def request(self) -> bytes:
        return wire.encode_request(7, self.settings(), self.signal[:4])

    def expect_refusal(self, message: bytes, status: wire.Status, what: str) -> None:
        reply = wire.read_header(
            self.device.exchange(message, time.monotonic() + self.device.timeout)
        )
        if reply.status != status:
            raise _Broken(f"{what} got status {reply.status}, not {status.value} ({status.name}).")


def _parts(samples: ComplexArray) -> FloatArray:
    return np.stack([samples.real, samples.imag], axis=-1)


def _check_follows(output: FloatArray, selected: FloatArray, settings: ChainSettings) -> None:
    for m, port in enumerate(settings.ports):
        heard, sent = output[:, m].ravel(), selected[:, m].ravel()
        if heard @ sent <= 0.9 * np.linalg.norm(heard) * np.linalg.norm(sent):
            raise _Broken(f"chain {m} does not follow port {port}, sample for sample, I first.")


def _settings_only(bench: _Bench) -> None:
    bench.device.configure(bench.settings())


def _framing(bench: _Bench) -> None:
    bench.run(bench.settings())


def _switches(bench: _Bench) -> None:
    for shift in range(bench.n_ports):
        settings = bench.settings(shift=shift)
        _check_follows(bench.run(settings), bench.selected(settings), settings)


def _gains(bench: _Bench) -> None:
    for gain in (40.0, 200.0):
        settings = bench.settings(gain=gain)
        measured = bench.run(settings).std(axis=(0, 2)) / bench.selected(settings).std(axis=(0, 2))
        if (error := np.abs(measured / gain - 1)).max() > 0.1:
            raise _Broken(
                f"chain {error.argmax()} has gain {measured[error.argmax()]:.1f}, not {gain:g}."
            )


def _levels(bench: _Bench) -> None:
    for bits in range(1, 9):
        output = bench.run(bench.settings(bits, gain=1.2 * 2**bits))
        levels = np.arange(2**bits) - 2 ** (bits - 1) + 0.5
        if len(stray := np.setdiff1d(output, levels)):
            raise _Broken(
                f"with {bits} bits it gave {stray[0]:g}, not one of ±0.5 to ±{levels[-1]:g}."
            )
        for m in range(bench.n_chains):
            if len(np.unique(output[:, m])) < 0.9 * len(levels):
                raise _Broken(f"with {bits} bits, chain {m} misses levels. A bit may be stuck.")


def _own_settings(bench: _Bench) -> None:
    bits = tuple(5 + m % 4 for m in range(bench.n_chains))
    gains = tuple(1.2 * 2**resolution for resolution in bits)
    output = bench.run(dataclasses.replace(bench.settings(), bits=bits, gains=gains))
    for m, resolution in enumerate(bits):
        # At this gain, a sixth of the input lies beyond the outermost levels.
        clipped = np.mean(np.abs(output[:, m]) == 2 ** (resolution - 1) - 0.5)
        if not 0.05 < clipped < 0.35:
            raise _Broken(f"chain {m} ignores its {resolution} bits or its gain of {gains[m]:g}.")


def _overload(bench: _Bench) -> None:
    settings = bench.settings(bits=4, gain=4000.0)
    selected = bench.selected(settings)
    loud = np.abs(selected) > 0.1
    if not np.array_equal(bench.run(settings)[loud], 7.5 * np.sign(selected[loud])):
        raise _Broken("an overloaded 4-bit chain must stay at ±7.5, and not wrap around.")


def _isolation(bench: _Bench) -> None:
    settings = bench.settings()
    bench.device.configure(settings)
    with closing(RemoteReceiver(bench.device.address, bench.device.timeout)) as other:
        other.configure(bench.settings(bits=1, shift=2))
    _check_follows(_parts(bench.device.process(bench.signal)), bench.selected(settings), settings)


def _version(bench: _Bench) -> None:
    request = bench.request()
    future = wire.HEADER.pack(*wire.read_header(request)._replace(version=999))
    message = future + request[len(future) :]
    bench.expect_refusal(message, wire.Status.UNSUPPORTED_VERSION, "a request of version 999")


def _malformed(bench: _Bench) -> None:
    request = bench.request()
    cases = {
        "a 3-byte request": b"JBQ",
        "a wrong magic": b"ABCD" + request[4:],
        "a short request": request[:-8],
    }
    for what, message in cases.items():
        bench.expect_refusal(message, wire.Status.MALFORMED, what)


def _bad_settings(bench: _Bench) -> None:
    request, start = bench.request(), wire.HEADER.size
    for what, chain in {"a port out of range": (bench.n_ports, 4), "9 bits": (0, 9)}.items():
        message = (
            request[:start] + wire.CHAIN.pack(*chain, 256) + request[start + wire.CHAIN.size :]
        )
        bench.expect_refusal(message, wire.Status.BAD_SETTINGS, what)


_SIGNAL_RULES: dict[str, Callable[[_Bench], None]] = {
    "answers a request without samples": _settings_only,
    "returns one finite sample per chain and input": _framing,
    "switches each chain to its port": _switches,
    "applies the gain": _gains,
    "uses the 2^b mid-rise levels": _levels,
    "gives each chain its own bits and gain": _own_settings,
    "clips on overload": _overload,
}
_PROTOCOL_RULES: dict[str, Callable[[_Bench], None]] = {
    "keeps clients' settings apart": _isolation,
    "refuses another version": _version,
    "refuses malformed requests": _malformed,
    "refuses settings out of range": _bad_settings,
    "still answers afterwards": _framing,
}
