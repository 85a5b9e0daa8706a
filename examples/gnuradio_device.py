"""A GNU Radio flowgraph as a JBQA device. It follows docs/reference/protocol.md alone.

Run it with the Python that GNU Radio is installed for, which is rarely a venv's:

    /usr/bin/python3 examples/gnuradio_device.py tcp://127.0.0.1:5555
"""

import struct
import sys
from typing import Any

import numpy as np
import zmq
from gnuradio import analog, blocks, gr

HEADER = struct.Struct("<4sHHQHHId")
CHAIN = struct.Struct("<HHI")
MAX_MESSAGE_BYTES = 2**24
MALFORMED, UNSUPPORTED_VERSION, BAD_SETTINGS = 1, 2, 3


def add_chain(graph: Any, port: Any, bits: int, gain: float) -> Any:
    """Connect one RF chain to a beam port, and return the sink that collects its output."""
    # With a radio, cut the graph here: send `port` to its sink (uhd.usrp_sink, soapy.sink), and
    # feed `amplifier` from its source, aligned so that output n belongs to input n.
    amplifier = blocks.multiply_const_cc(gain)
    split, join, sink = blocks.complex_to_float(), blocks.float_to_complex(), blocks.vector_sink_c()
    graph.connect(port, amplifier, split)
    for part in (0, 1):
        graph.connect(
            (split, part),
            # Rounding x - 1/2 and adding the half back gives mid-rise levels.
            blocks.add_const_ff(-0.5),
            analog.rail_ff(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1),
            blocks.float_to_short(),
            blocks.short_to_float(),
            blocks.add_const_ff(0.5),
            (join, part),
        )
    graph.connect(join, sink)
    return sink


def run_flowgraph(samples: Any, chains: list[tuple[int, ...]]) -> Any:
    """Quantized IQ [n, chains] for beam-port IQ [n, ports]."""
    graph = gr.top_block()
    # The beam switch: each chain's source plays the port that it selects.
    sinks = [
        add_chain(graph, blocks.vector_source_c(samples[:, port].tolist()), bits, gain / 256)
        for port, bits, gain in chains
    ]
    graph.run()
    return np.array([sink.data() for sink in sinks], dtype="<c8").T


def answer(request: bytes) -> bytes:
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
    samples = np.frombuffer(request, "<c8", offset=start).reshape(n_samples, n_ports)
    if not np.isfinite(samples).all() or HEADER.size + 8 * n_samples * n_chains > MAX_MESSAGE_BYTES:
        return refuse(MALFORMED, "samples are not finite, or too many")
    chains = list(CHAIN.iter_unpack(request[HEADER.size : start]))
    if not 1 <= n_chains <= 256 or any(p >= n_ports or not 1 <= b <= 8 for p, b, _ in chains):
        return refuse(BAD_SETTINGS, "a port or a resolution is out of range")

    output: bytes = run_flowgraph(samples, chains).tobytes() if n_samples else b""
    # A board that meters itself would put its watts in place of the 0.0.
    return HEADER.pack(b"JBQA", 1, 0, request_id, n_ports, n_chains, n_samples, 0.0) + output


def main() -> None:
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.REP)
    socket.setsockopt(zmq.MAXMSGSIZE, MAX_MESSAGE_BYTES)
    socket.bind(sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5555")
    print("Serving GNU Radio on", socket.getsockopt_string(zmq.LAST_ENDPOINT), flush=True)
    while True:
        frames = socket.recv_multipart()
        socket.send(answer(frames[0] if len(frames) == 1 else b""))


if __name__ == "__main__":
    main()
