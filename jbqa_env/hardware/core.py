"""The Verilog core as its host sees it. docs/reference/core.md is its specification."""

import shutil
from pathlib import Path

import numpy as np

from jbqa_env.base.arrays import Array, IntArray
from jbqa_env.base.outputs import PathLike, new_output
from jbqa_env.hardware.bit_true import BitTrueReceiver, to_words
from jbqa_env.hardware.receiver import MAX_BITS, ChainSettings

SOURCES = Path(__file__).with_name("verilog")

N_PORTS, N_CHAINS, FIRST_CHAIN = 0x008, 0x00C, 0x1000


def register_writes(settings: ChainSettings) -> IntArray:
    """The addresses and values [writes, 2] that apply these settings."""
    writes = [(N_PORTS, settings.n_ports), (N_CHAINS, len(settings.ports))]
    chains = zip(settings.ports, settings.bits, settings.gain_words, strict=True)
    for m, (port, bits, gain) in enumerate(chains):
        writes += [(FIRST_CHAIN + 8 * m, bits << 16 | port), (FIRST_CHAIN + 8 * m + 4, gain)]
    return np.array(writes, np.uint32)


def vectors(n_ports: int, n_chains: int, n_samples: int, seed: int) -> dict[str, Array]:
    """Random settings and beats for the core, and the beats that it must answer with."""
    stream = np.random.default_rng(seed)
    bits = 1 + stream.permutation(max(n_chains, MAX_BITS))[:n_chains] % MAX_BITS
    ports, gains = stream.integers(n_ports, size=n_chains), stream.uniform(0.4, 4, n_chains)
    settings = ChainSettings(n_ports, tuple(ports), tuple(bits), tuple(gains * 2.0**bits))
    parts = stream.normal(0, 0.4, (n_samples, n_ports, 2)).astype(np.float32)  # Some overflow.
    receiver = BitTrueReceiver()
    receiver.configure(settings)
    levels = receiver.process(parts.view(np.complex64)[..., 0])
    return {
        "registers": register_writes(settings),
        "input": to_words(parts).view("<u8").ravel(),
        "expected": (levels.view(np.float32) - 0.5).astype(np.int8).view("<u2").ravel(),
    }


def write_core(folder: PathLike, n_ports: int, n_chains: int, n_samples: int, seed: int) -> None:
    """Fill a new folder with the Verilog, and with `vectors` as `$readmemh` takes them."""
    with new_output(folder, folder=True) as draft:
        for source in SOURCES.glob("*.v"):
            shutil.copyfile(source, draft / source.name)
        for name, values in vectors(n_ports, n_chains, n_samples, seed).items():
            np.savetxt(draft / f"{name}.hex", values, f"%0{2 * values.itemsize}x")
