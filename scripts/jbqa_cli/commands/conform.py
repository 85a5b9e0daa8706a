from typing import Annotated

import typer

from jbqa_cli.terminal import progress_bar
from jbqa_env.hardware import DeviceError
from jbqa_env.hardware.conformance import check_receiver
from jbqa_env.hardware.remote import TIMEOUT


def conform(
    address: Annotated[str, typer.Argument(help="The address of a device or a radio.")],
    ports: Annotated[int, typer.Option(min=1, max=1024, help="Beam ports to exercise.")] = 12,
    chains: Annotated[int, typer.Option(min=1, max=256, help="Chains to exercise.")] = 8,
    timeout: Annotated[float, typer.Option(help="Seconds to wait for each answer.")] = TIMEOUT,
    delay: Annotated[int, typer.Option(min=0, help="A known delay to remove, in samples.")] = 0,
) -> None:
    """Check a device against the protocol. Exits with 1 if it breaks a rule.

    A device that is still starting gets six times the timeout. Without an answer, it exits with 2.
    """
    with progress_bar("Checking"):
        findings = check_receiver(
            address, n_ports=ports, n_chains=chains, timeout=timeout, delay=delay
        )
    if findings[0].failure:
        raise DeviceError(f"There was no answer, so nothing was checked. {findings[0].failure}")
    for rule, failure in findings:
        print(f"ok    {rule}" if failure is None else f"FAIL  {rule}: {failure}")
    broken = any(failure for _, failure in findings)
    print("The device does not conform." if broken else "The device conforms.")
    raise typer.Exit(int(broken))
