"""Any `Receiver` as a device that speaks the protocol."""

import logging
from collections.abc import Callable

from jbqa_env.base.extras import require
from jbqa_env.hardware import wire
from jbqa_env.hardware.radio import RadioReceiver
from jbqa_env.hardware.receiver import Receiver

logger = logging.getLogger("jbqa")

DEFAULT_ADDRESS = "tcp://127.0.0.1:5555"


def serve(
    receiver: Receiver,
    address: str = DEFAULT_ADDRESS,
    on_ready: Callable[[str], object] = lambda address: None,
) -> None:
    """Answer requests until interrupted. Port 0 is any free one, and `on_ready` is told which."""
    zmq = require("zmq", "hardware")
    with zmq.Context() as context, context.socket(zmq.REP) as socket:
        socket.linger, socket.rcvhwm, socket.sndhwm = 0, 4, 4
        socket.maxmsgsize = wire.MAX_MESSAGE_BYTES
        try:
            socket.bind(address.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            raise OSError(
                f"Cannot listen on {address}: {zmq.strerror(error.errno)}. Give a free address, "
                f"in the form {DEFAULT_ADDRESS}."
            ) from None
        bound = socket.last_endpoint.decode()
        if not bound.startswith(("tcp://127.", "ipc://")):
            logger.warning(
                f"{bound} is open to the network, and the protocol has no authentication."
            )
        if isinstance(receiver, RadioReceiver):
            receiver.open()  # That may take longer than a client waits.
        on_ready(bound)
        while True:
            # Waking now and then lets Ctrl-C through on every system.
            if socket.poll(500):
                try:
                    frames = socket.recv_multipart(zmq.NOBLOCK)
                except zmq.Again:
                    continue
                socket.send(answer(receiver, frames), copy=False)


def answer(receiver: Receiver, frames: list[bytes]) -> bytes:
    """The reply to one request, whatever it holds."""
    try:
        if len(frames) != 1:
            raise wire.ProtocolError(f"a request is one frame, not {len(frames)}")
        header, settings, samples = wire.decode_request(frames[0])
        watts = receiver.configure(settings)
        return wire.encode_reply(
            header, receiver.process(samples) if len(samples) else samples, watts
        )
    except wire.ProtocolError as error:
        return wire.encode_refusal(frames[0], error.status, str(error))
    except (
        Exception
    ) as error:  # The back end is the user's code, and one fault must not end service.
        logger.exception("The receiver failed.")
        return wire.encode_refusal(frames[0], wire.Status.DEVICE_FAULT, repr(error))
