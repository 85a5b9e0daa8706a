from contextlib import closing, suppress
from typing import Annotated, Any

import typer

from jbqa_cli import options
from jbqa_env.base.checks import one_of
from jbqa_env.hardware.backends import BACKENDS, open_receiver
from jbqa_env.hardware.bit_true import compile_receiver
from jbqa_env.hardware.radio.addresses import FORMS, is_radio
from jbqa_env.hardware.remote import TIMEOUT
from jbqa_env.hardware.server import DEFAULT_ADDRESS, serve


@options.with_impairment_flags
def device(
    listen: Annotated[
        str, typer.Option(help="The address. Port 0 is any free one.")
    ] = DEFAULT_ADDRESS,
    backend: Annotated[
        str, typer.Option(help="The receiver to serve: bit-true, rtl, or a radio such as iio:URI.")
    ] = "bit-true",
    timeout: Annotated[float, typer.Option(help="Seconds for each capture of a radio.")] = TIMEOUT,
    *,
    impairments: dict[str, Any],
) -> None:
    """Serve a simulated receiver or a radio over ZeroMQ, until Ctrl-C."""
    name = backend if is_radio(backend) else one_of("backend", backend, [*BACKENDS, *FORMS])
    receiver = open_receiver(name, timeout, impairments)
    compile_receiver()  # That may take longer than a client waits.
    with closing(receiver), suppress(KeyboardInterrupt):
        serve(
            receiver, listen, lambda address: print(f"Serving {backend} on {address}", flush=True)
        )
