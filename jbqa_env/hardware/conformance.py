"""Checking a device against the protocol, a rule at a time.

The checks of the signal path allow for the noise, the tolerances and the constant phase of real
converters. They cover the resolutions that the device has.
"""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray
from jbqa_env.base.checks import whole_number
from jbqa_env.hardware import wire
from jbqa_env.hardware.bit_true import BitTrueReceiver, behind_the_switch
from jbqa_env.hardware.connection import Connection
from jbqa_env.hardware.receiver import (
    MAX_BITS,
    ChainSettings,
    DeviceError,
    NoAnswerError,
    Receiver,
)
from jbqa_env.hardware.remote import TIMEOUT, RemoteReceiver
from jbqa_env.hardware.replies import delay_of, describe_delay, wrong_levels, wrong_wiring
from jbqa_env.system.config import MAX_CHAINS, MAX_CODEWORDS

_STARTING_TIMEOUTS = 6  # that a device on the network may take to start


class Finding(NamedTuple):
    """The result of one check.

    Attributes:
        rule: What the receiver must do.
        failure: How it fails to, or None if the rule holds.

    Example:
        >>> jbqa.hardware.check_receiver("bit-true")[0]
        Finding(rule='answers', failure=None)
    """

    rule: str
    failure: str | None


class _Broken(Exception):
    """The device breaks the rule that is being checked."""


def check_receiver(
    receiver: str | Receiver,
    *,
    n_ports: int = 12,
    n_chains: int = 8,
    timeout: float = TIMEOUT,
    delay: int = 0,
) -> list[Finding]:
    """Check a receiver against the rules of the protocol, as `jbqa conform` does.

    Args:
        receiver: A name, an address or a `Receiver`. For one in this process, only the signal path
            is checked.
        n_ports: The number of beam ports to try.
        n_chains: The number of chains to try.
        timeout: The seconds to wait for each answer. A device may take six times as long to start.
        delay: A known delay in samples, as in `Link`. Any other is measured, and is a failure.

    Returns:
        A `Finding` for each rule. They end early if the receiver does not answer, or gives no
        samples.

    Example:
        >>> faults = jbqa.hardware.Impairments(gain_error=0.2)
        >>> findings = jbqa.hardware.check_receiver(jbqa.hardware.BitTrueReceiver(faults))
        >>> next(finding.rule for finding in findings if finding.failure)
        'applies the gain'
    """
    n_ports = whole_number("n_ports", n_ports, 1, MAX_CODEWORDS)
    n_chains = whole_number("n_chains", n_chains, 1, MAX_CHAINS)
    device = Connection(receiver, timeout, delay=delay)
    is_own = device.receiver is not receiver
    with contextlib.closing(device) if is_own else contextlib.nullcontext():
        return list(_findings(_Probe(device, n_ports, n_chains)))


def _findings(probe: "_Probe") -> Iterator[Finding]:
    is_remote = isinstance(probe.device.receiver, RemoteReceiver)
    for rule, check in (
        _FIRST_RULES | _SIGNAL_RULES | (_PROTOCOL_RULES if is_remote else {})
    ).items():
        try:
            remark = check(probe)
            yield Finding(rule + (remark or ""), None)
        except (_Broken, DeviceError, wire.ProtocolError) as error:
            yield Finding(rule, str(error))
            if rule in _FIRST_RULES or isinstance(error, NoAnswerError):
                return


class _Probe:
    """A device, a test signal, and what has been found out about the device."""

    def __init__(self, device: Connection, n_ports: int, n_chains: int) -> None:
        self.device, self.n_ports, self.n_chains = device, n_ports, n_chains
        parts = np.random.default_rng(0).uniform(-0.5, 0.5, (2048, 2 * n_ports))
        self.signal: ComplexArray = parts.astype(np.float32).view(np.complex64)
        self.resolutions = list(range(1, MAX_BITS + 1))

    @property
    def remote(self) -> Any:
        return self.device.receiver

    def settings(self, bits: int = 0, load: float = 0.8, shift: int = 1) -> ChainSettings:
        """At a `load` of 1, the signal just fills the converter. By default, it is the finest."""
        bits, count = bits or self.resolutions[-1], self.n_chains
        ports = tuple((shift - m) % self.n_ports for m in range(count))
        return ChainSettings(self.n_ports, ports, (bits,) * count, (load * 2**bits,) * count)

    def run(self, settings: ChainSettings) -> ComplexArray:
        self.device.configure(settings)
        return self.device.process(self.signal, self.n_chains)

    def beside_ideal(self, settings: ChainSettings) -> tuple[ComplexArray, ...]:
        """The output, each chain's input as its phase turns it, and what that should give."""
        output, selected = self.run(settings), self.signal[:, settings.ports]
        turned = selected * np.exp(1j * np.angle(np.vecdot(selected.T, output.T)))
        ideal = BitTrueReceiver()
        ideal.configure(behind_the_switch(settings))
        return output, turned, ideal.process(turned)

    def request(self) -> bytes:
        return wire.encode_request(7, self.settings(), self.signal[:4])

    def expect_refusal(self, message: bytes, status: wire.Status, what: str) -> None:
        deadline = time.monotonic() + self.remote.timeout
        reply = wire.read_header(self.remote.exchange(message, deadline))
        if reply.status != status:
            raise _Broken(f"{what} got status {reply.status}, not {status.value} ({status.name}).")


def _parts(samples: ComplexArray) -> FloatArray:
    return np.stack([samples.real, samples.imag], axis=-1)


def _check_follows(probe: _Probe, output: ComplexArray, settings: ChainSettings) -> None:
    if mistake := wrong_wiring(probe.signal, output, settings):
        raise _Broken(mistake)
    for m, port in enumerate(settings.ports):
        heard, sent = output[:, m], probe.signal[:, port]
        least = 0.9 if settings.bits[m] > 2 else 0.65
        if abs(np.vdot(sent, heard)) <= least * np.linalg.norm(heard) * np.linalg.norm(sent):
            raise _Broken(f"chain {m} does not follow port {port}, sample for sample.")


def _answers(probe: _Probe) -> None:
    """With anything at all. What is wrong with it is for the next rule."""
    for left in reversed(range(_STARTING_TIMEOUTS)):
        try:
            probe.device.configure(probe.settings())
        except NoAnswerError:
            if not (left and isinstance(probe.remote, RemoteReceiver)):
                raise
        except DeviceError:
            return
        else:
            return


def _takes_settings(probe: _Probe) -> None:
    refusals = {}
    for bits in probe.resolutions:
        try:
            probe.device.configure(probe.settings(bits))
        except NoAnswerError:
            raise
        except DeviceError as error:
            refusals[bits] = error
    probe.resolutions = [bits for bits in probe.resolutions if bits not in refusals]
    if not probe.resolutions:
        raise refusals[1]


def _framing(probe: _Probe) -> None:
    probe.run(probe.settings(probe.resolutions[0]))


def _has_resolutions(probe: _Probe) -> str:
    """Beyond its finest resolution, a device may fail, or may use that one instead."""
    while len(probe.resolutions) > 1:
        with contextlib.suppress(DeviceError):
            parts = _parts(probe.run(probe.settings(load=1.2)))
            coarser = 2.0 ** np.arange(probe.resolutions[-1] - 1) - 0.5
            if parts.max() != -parts.min() or parts.max() not in coarser:
                break
        probe.resolutions.pop()
    return f": {', '.join(map(str, probe.resolutions))} bits"


def _is_aligned(probe: _Probe) -> None:
    """A delay is then removed, so that the other rules can be checked."""
    settings = probe.settings()
    delay = delay_of(probe.signal[:, settings.ports[0]], probe.run(settings)[:, 0])
    if delay:
        probe.device.delay = max(0, probe.device.delay + delay)
        raise _Broken(describe_delay(0, delay))


def _switches(probe: _Probe) -> None:
    for shift in range(probe.n_ports):
        settings = probe.settings(shift=shift)
        _check_follows(probe, probe.run(settings), settings)


def _gains(probe: _Probe) -> None:
    for load in (0.16, 0.8):
        output, turned, ideal = probe.beside_ideal(probe.settings(load=load))
        ratios = np.abs(np.vecdot(turned.T, output.T) / np.vecdot(turned.T, ideal.T))
        if (error := np.abs(ratios - 1)).max() > 0.1:
            raise _Broken(
                f"chain {error.argmax()} has {ratios[error.argmax()]:.2f} times its gain."
            )


def _levels(probe: _Probe) -> None:
    for bits in probe.resolutions:
        output = probe.run(settings := probe.settings(bits, load=1.2))
        if mistake := wrong_levels(output, settings):
            raise _Broken(mistake)
        for m in range(probe.n_chains):
            if len(np.unique(_parts(output[:, m]))) < 0.9 * 2**bits:
                raise _Broken(f"with {bits} bits, chain {m} misses levels. A bit may be stuck.")


def _own_settings(probe: _Probe) -> None:
    bits = np.resize(probe.resolutions[-4:], probe.n_chains)
    gains = 1.2 * 2.0**bits  # A sixth of the input then lies beyond the outermost levels.
    settings = dataclasses.replace(probe.settings(), bits=tuple(bits), gains=tuple(gains))
    output, _, ideal = probe.beside_ideal(settings)
    highest = 2.0 ** (bits[:, None] - 1) - 0.5
    found, wanted = ((np.abs(_parts(x)) == highest).mean(axis=(0, 2)) for x in (output, ideal))
    for m in np.flatnonzero((found < 0.3 * wanted) | (found > wanted + 0.2)):
        raise _Broken(f"chain {m} ignores its {bits[m]} bits or its gain of {gains[m]:g}.")


def _overload(probe: _Probe) -> None:
    bits = min(probe.resolutions, key=lambda each: abs(each - 4))
    _, turned, _ = probe.beside_ideal(probe.settings(bits))
    output, highest = _parts(probe.run(probe.settings(bits, load=250))), 2 ** (bits - 1) - 0.5
    loud = np.abs(parts := _parts(turned)) > 0.1
    if not np.array_equal(output[loud], highest * np.sign(parts[loud])):
        raise _Broken(
            f"an overloaded {bits}-bit chain must stay at ±{highest}, and not wrap around."
        )


def _isolation(probe: _Probe) -> None:
    settings = probe.settings()
    probe.device.configure(settings)
    with contextlib.closing(RemoteReceiver(probe.remote.address, probe.remote.timeout)) as other:
        other.configure(probe.settings(probe.resolutions[0], shift=2))
    _check_follows(probe, probe.device.process(probe.signal, probe.n_chains), settings)


def _version(probe: _Probe) -> None:
    request = probe.request()
    future = wire.HEADER.pack(*wire.read_header(request)._replace(version=999))
    message = future + request[len(future) :]
    probe.expect_refusal(message, wire.Status.UNSUPPORTED_VERSION, "a request of version 999")


def _malformed(probe: _Probe) -> None:
    request = probe.request()
    cases = {
        "a 3-byte request": b"JBQ",
        "a wrong magic": b"ABCD" + request[4:],
        "a short request": request[:-8],
    }
    for what, message in cases.items():
        probe.expect_refusal(message, wire.Status.MALFORMED, what)


def _bad_settings(probe: _Probe) -> None:
    request, start = probe.request(), wire.HEADER.size
    for what, chain in {"a port out of range": (probe.n_ports, 4), "9 bits": (0, 9)}.items():
        message = (
            request[:start] + wire.CHAIN.pack(*chain, 256) + request[start + wire.CHAIN.size :]
        )
        probe.expect_refusal(message, wire.Status.BAD_SETTINGS, what)


_Rules = dict[str, Callable[[_Probe], str | None]]  # A check may add a remark to its rule.
# If one of these fails, no other can be checked.
_FIRST_RULES: _Rules = {
    "answers": _answers,
    "answers a request without samples": _takes_settings,
    "returns one finite sample per chain and input": _framing,
}
_SIGNAL_RULES: _Rules = {
    "has resolutions": _has_resolutions,
    "returns each sample without a delay": _is_aligned,
    "switches each chain to its port": _switches,
    "applies the gain": _gains,
    "uses the 2^b mid-rise levels": _levels,
    "gives each chain its own bits and gain": _own_settings,
    "clips on overload": _overload,
}
_PROTOCOL_RULES: _Rules = {
    "keeps clients' settings apart": _isolation,
    "refuses another version": _version,
    "refuses malformed requests": _malformed,
    "refuses settings out of range": _bad_settings,
    "still answers afterwards": _framing,
}
