"""A JBQA device for the small computer beside an FPGA. It needs only NumPy and pyzmq.

Copy this file to the board, fill in the two methods of `Core`, and run it:

    python3 board_server.py tcp://127.0.0.1:5555

To be reached from another computer, give the board's own address. The protocol has no
authentication, so do that only on a network that you trust. As it stands, this file simulates the
core, so that you can try the connection with `jbqa conform` first.
"""

from __future__ import annotations

import struct
import sys
from typing import Any, Callable  # noqa: UP035, since a board's Python may be old

import numpy as np
import zmq

HEADER = struct.Struct("<4sHHQHHId")
CHAIN = struct.Struct("<HHI")  # port, bits, gain
MAX_MESSAGE_BYTES = 2**24
MALFORMED, UNSUPPORTED_VERSION, BAD_SETTINGS, DEVICE_FAULT = 1, 2, 3, 4

N_PORTS, N_CHAINS, FIRST_CHAIN = 0x008, 0x00C, 0x1000  # the core's registers


class Core:
    """The way to the core. Replace the bodies of both methods."""

    ports, chains = 16, 8  # the parameters PORTS and CHAINS that you have built it with

    def __init__(self) -> None:
        self.registers: dict[int, int] = {}

    def write(self, address: int, value: int) -> None:
        """YOUR BOARD: write a 32-bit register through AXI4-Lite, as with PYNQ's `MMIO.write`."""
        self.registers[address] = value

    def transfer(self, words: Any, n_chains: int) -> Any:
        """YOUR BOARD: send int32 [n, ports, 2] by DMA, and return the int8 [n, chains, 2]."""
        codes = np.empty((len(words), n_chains, 2), np.int8)
        for m in range(n_chains):
            bits, port = divmod(self.registers[FIRST_CHAIN + 8 * m], 2**16)
            gain = np.int64(self.registers[FIRST_CHAIN + 8 * m + 4])
            steps = words[:, port].astype(np.int64) * gain >> 31
            codes[:, m] = steps.clip(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
        return codes


def through(core: Core, samples: Any, chains: list[tuple[int, ...]]) -> Any:
    """The chains' levels [n, chains] for the beam ports' samples [n, ports]."""
    core.write(N_PORTS, samples.shape[1])
    core.write(N_CHAINS, len(chains))
    for m, (port, bits, gain) in enumerate(chains):
        core.write(FIRST_CHAIN + 8 * m, bits << 16 | port)
        core.write(FIRST_CHAIN + 8 * m + 4, gain)
    parts = samples.view("<f4").reshape(*samples.shape, 2)
    words = np.rint(parts.clip(-1, 1 - 2.0**-23) * 2**23).astype("<i4")
    return (core.transfer(words, len(chains)) + 0.5).astype("<f4").view("<c8")[..., 0]


def answer(request: bytes, process: Callable[..., Any], most_ports: int, most_chains: int) -> bytes:
    """The reply that docs/reference/protocol.md asks for."""
    padded = request[: HEADER.size].ljust(HEADER.size, b"\0")
    magic, version, _, request_id, n_ports, n_chains, n_samples, _ = HEADER.unpack(padded)

    def refuse(status: int, reason: str) -> bytes:
        return HEADER.pack(b"JBQA", 1, status, request_id, 0, 0, 0, 0.0) + reason.encode()

    start = HEADER.size + CHAIN.size * n_chains
    if len(request) < HEADER.size or magic != b"JBQA":
        return refuse(MALFORMED, "no JBQA header")
    if version != 1:
        return refuse(UNSUPPORTED_VERSION, "this device speaks version 1")
    if len(request) != start + 8 * n_samples * n_ports:
        return refuse(MALFORMED, "the length does not match the header")
    if not (1 <= n_ports <= most_ports and 1 <= n_chains <= most_chains):
        return refuse(BAD_SETTINGS, f"this device has {most_ports} ports and {most_chains} chains")
    samples = np.frombuffer(request[start:], "<c8").reshape(n_samples, n_ports)
    if not np.isfinite(samples).all() or HEADER.size + 8 * n_samples * n_chains > MAX_MESSAGE_BYTES:
        return refuse(MALFORMED, "samples are not finite, or too many")
    chains = list(CHAIN.iter_unpack(request[HEADER.size : start]))
    if any(port >= n_ports or not 1 <= bits <= 8 for port, bits, _ in chains):
        return refuse(BAD_SETTINGS, "a port or a resolution is out of range")

    try:
        output: bytes = process(samples, chains).tobytes() if n_samples else b""
    except Exception as error:  # One fault must not end the service.
        return refuse(DEVICE_FAULT, repr(error))
    # A board that meters itself would put its watts in place of the 0.0.
    return HEADER.pack(b"JBQA", 1, 0, request_id, n_ports, n_chains, n_samples, 0.0) + output


def serve(process: Callable[..., Any], most_ports: int = 1024, most_chains: int = 256) -> None:
    """Answer requests at the address on the command line, with `process(samples, chains)`."""
    socket: Any = zmq.Context.instance().socket(zmq.REP)
    socket.setsockopt(zmq.MAXMSGSIZE, MAX_MESSAGE_BYTES)
    socket.bind(sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5555")
    print("Serving on", socket.getsockopt_string(zmq.LAST_ENDPOINT), flush=True)
    while True:
        frames = socket.recv_multipart()
        socket.send(
            answer(frames[0] if len(frames) == 1 else b"", process, most_ports, most_chains)
        )


if __name__ == "__main__":
    core = Core()
    serve(lambda samples, chains: through(core, samples, chains), core.ports, core.chains)
