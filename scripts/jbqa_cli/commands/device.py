from contextlib import closing, suppress
from typing import Annotated

import typer

from jbqa_env.base.checks import one_of
from jbqa_env.hardware import Impairments
from jbqa_env.hardware.backends import BACKENDS, open_receiver
from jbqa_env.hardware.radio.addresses import FORMS, is_radio
from jbqa_env.hardware.remote import TIMEOUT
from jbqa_env.hardware.server import DEFAULT_ADDRESS, serve


def device(
    listen: Annotated[
        str, typer.Option(help="The address. Port 0 is any free one.")
    ] = DEFAULT_ADDRESS,
    backend: Annotated[
        str, typer.Option(help="The receiver to serve: bit-true, rtl, or a radio such as iio:URI.")
    ] = "bit-true",
    gain_error: Annotated[float, typer.Option(help="Gain error. 0.1 is 10% too much.")] = 0.0,
    dc_offset: Annotated[float, typer.Option(help="DC offset, as a fraction of full scale.")] = 0.0,
    stuck_bit: Annotated[int | None, typer.Option(help="A code bit that stays at 1.")] = None,
    timeout: Annotated[float, typer.Option(help="Seconds for each capture of a radio.")] = TIMEOUT,
) -> None:
    """Serve a simulated receiver or a radio over ZeroMQ, until Ctrl-C."""
    impairments = Impairments(gain_error, dc_offset, stuck_bit)
    name = backend if is_radio(backend) else one_of("backend", backend, [*BACKENDS, *FORMS])
    receiver = open_receiver(name, timeout, impairments)
    with closing(receiver), suppress(KeyboardInterrupt):
        serve(
            receiver, listen, lambda address: print(f"Serving {backend} on {address}", flush=True)
        )
