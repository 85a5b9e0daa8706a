"""A GNU Radio flowgraph as a JBQA device. It needs board_server.py beside it, but not JBQA.

Run it with the Python that GNU Radio is installed for, which is rarely a venv's:

    /usr/bin/python3 examples/gnuradio_device.py tcp://127.0.0.1:5555
"""

from typing import Any

import numpy as np
from board_server import serve
from gnuradio import analog, blocks, gr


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


if __name__ == "__main__":
    serve(run_flowgraph)
