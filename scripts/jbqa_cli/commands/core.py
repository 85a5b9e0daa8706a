from pathlib import Path
from typing import Annotated

import typer

from jbqa_cli import options


def core(
    out: Annotated[Path, typer.Argument(help="A new folder.")],
    ports: Annotated[int, typer.Option(min=1, max=1024, help="Beam ports in the vectors.")] = 12,
    chains: Annotated[int, typer.Option(min=1, max=256, help="Chains in the vectors.")] = 8,
    samples: Annotated[int, typer.Option(min=1, max=2**16, help="Samples in the vectors.")] = 1024,
    seed: options.Seed = 0,
) -> None:
    """Write the Verilog core for an FPGA, and test vectors for your own testbench."""
    from jbqa_env.hardware.core import write_core

    write_core(out, ports, chains, samples, seed)
    print(f"Wrote the Verilog, registers.hex, input.hex and expected.hex to {out}.")
