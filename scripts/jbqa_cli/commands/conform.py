from typing import Annotated

import typer

from jbqa_env.hardware.conformance import check_device
from jbqa_env.hardware.remote import TIMEOUT


def conform(
    address: Annotated[str, typer.Argument(help="The address of a device or a radio.")],
    ports: Annotated[int, typer.Option(min=1, max=1024, help="Beam ports to exercise.")] = 12,
    chains: Annotated[int, typer.Option(min=1, max=256, help="Chains to exercise.")] = 8,
    timeout: Annotated[float, typer.Option(help="Seconds to wait for each answer.")] = TIMEOUT,
) -> None:
    """Check a device against the protocol. Exits with 1 if it breaks a rule."""
    broken = False
    for rule, failure in check_device(address, n_ports=ports, n_chains=chains, timeout=timeout):
        print(f"ok    {rule}" if failure is None else f"FAIL  {rule}: {failure}", flush=True)
        broken |= failure is not None
    print("The device does not conform." if broken else "The device conforms.")
    raise typer.Exit(int(broken))
