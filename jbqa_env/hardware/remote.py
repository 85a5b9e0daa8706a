"""A receiver in another process or on another machine, reached over ZeroMQ."""

import os
import re
import secrets
import time
from typing import Any

import numpy as np

from jbqa_env.base.arrays import ComplexArray
from jbqa_env.base.checks import real_number
from jbqa_env.base.extras import require
from jbqa_env.base.spelling import option
from jbqa_env.hardware import wire
from jbqa_env.hardware.receiver import ChainSettings, DeviceError, NoAnswerError, checked_input

TIMEOUT = 5.0  # seconds


class RemoteReceiver:
    """A `Receiver` on the network, such as one that `jbqa device` serves.

    Every request carries its settings, so a device keeps no state, and loses nothing in a restart.

    Args:
        address: A ZeroMQ address, such as "tcp://127.0.0.1:5555".
        timeout: Each call ends within so many seconds, with the answer or with a `DeviceError`.

    Example:
        >>> import subprocess, sys
        >>> command = [sys.executable, "-m", "jbqa_cli", "device", "--listen", "tcp://127.0.0.1:0"]
        >>> device = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        >>> receiver = jbqa.hardware.RemoteReceiver(device.stdout.readline().split()[-1])
        >>> receiver.configure(jbqa.hardware.ChainSettings(2, (1,), (3,), (4.0,)))
        >>> receiver.process(np.array([[0, 0.3 - 0.6j]]))
        array([[1.5-2.5j]], dtype=complex64)
        >>> _ = receiver.close(), device.kill(), device.communicate()
    """

    def __init__(self, address: str, timeout: float = TIMEOUT) -> None:
        require("zmq", "hardware")
        tcp = re.fullmatch(r"tcp://[\w.-]+:(\d{1,5})", address)
        if not (tcp and 0 < int(tcp[1]) < 2**16) and not re.fullmatch(r"ipc://.+", address):
            raise ValueError(f"{address!r} is no device address. Write it as tcp://127.0.0.1:5555.")
        self.address, self.timeout = address, real_number("timeout", timeout, 1e-3, 1e6)
        self._settings: ChainSettings | None = None
        self._sockets: dict[int, Any] = {}  # by process id, since a socket must not cross a fork

    def __str__(self) -> str:
        return f"The device at {self.address}"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_sockets": {}}

    def configure(self, settings: ChainSettings) -> float | None:
        self._settings = None
        nothing = np.empty((0, settings.n_ports), np.complex64)
        _, watts = self._request(settings, nothing, time.monotonic() + self.timeout)
        self._settings = settings
        return watts

    def process(self, samples: ComplexArray) -> ComplexArray:
        samples, awake = checked_input(samples, self._settings)
        settings = _without_gaps(awake)
        deadline = time.monotonic() + self.timeout
        row_bytes = wire.SAMPLE_BYTES * max(settings.n_ports, len(settings.ports))
        rows = wire.MAX_MESSAGE_BYTES // 2 // row_bytes
        blocks = (samples[i : i + rows] for i in range(0, max(len(samples), 1), rows))
        output = np.concatenate([self._request(settings, block, deadline)[0] for block in blocks])
        return output.take(awake.chains, axis=1)

    def close(self) -> None:
        if (socket := self._sockets.pop(os.getpid(), None)) is not None:
            socket.close()

    def exchange(self, message: bytes, deadline: float) -> bytes:
        """Send one message, and return the reply due by `deadline` on the monotonic clock."""
        zmq, socket = require("zmq", "hardware"), self._socket()

        def wait(event: int, failure: str) -> None:
            if not socket.poll(max(0, 1e3 * (deadline - time.monotonic())), event):
                raise NoAnswerError(
                    f"{self} {failure} within {self.timeout:g} s. Start or restart it, as with "
                    f"`jbqa device`, and try again. If it is only slow, raise {option('timeout')}."
                )

        try:
            wait(zmq.POLLOUT, "could not be reached")
            socket.send(message, zmq.NOBLOCK, copy=False)
            wait(zmq.POLLIN, "did not answer")
            frames = socket.recv_multipart()
        except BaseException as error:
            self.close()  # A reply that comes late must find no socket to arrive on.
            if isinstance(error, zmq.ZMQError):
                raise DeviceError(f"{self} was lost: {error}.") from None
            raise
        if len(frames) != 1:
            raise DeviceError(f"{self} broke the protocol: it sent {len(frames)} frames, not one.")
        return bytes(frames[0])

    def _request(
        self, settings: ChainSettings, samples: ComplexArray, deadline: float
    ) -> tuple[ComplexArray, float | None]:
        message = wire.encode_request(secrets.randbits(64), settings, samples)
        try:
            return wire.decode_reply(self.exchange(message, deadline), wire.read_header(message))
        except wire.ProtocolError as error:
            raise DeviceError(f"{self} gave no usable answer: {error}.") from None

    def _socket(self) -> Any:
        if os.getpid() not in self._sockets:
            zmq = require("zmq", "hardware")
            socket = zmq.Context.instance().socket(zmq.REQ)
            socket.linger, socket.immediate, socket.maxmsgsize = 0, True, wire.MAX_MESSAGE_BYTES
            try:
                socket.connect(self.address)
            except zmq.ZMQError as error:
                socket.close()
                raise DeviceError(f"{self} cannot be connected to: {error}.") from None
            self._sockets[os.getpid()] = socket
        return self._sockets[os.getpid()]


def _without_gaps(settings: ChainSettings) -> ChainSettings:
    """The protocol knows a chain by its place, so a sleeping one is sent with a gain of zero."""
    own = zip(settings.ports, settings.bits, settings.gains, strict=True)
    awake, asleep = dict(zip(settings.chains, own, strict=True)), (0, min(settings.bits), 0.0)
    ports, bits, gains = zip(*(awake.get(m, asleep) for m in range(max(awake) + 1)), strict=True)
    return ChainSettings(settings.n_ports, ports, bits, gains)
