"""Receivers by name or address."""

from collections.abc import Mapping
from typing import Any

from jbqa_env.base.checks import one_of
from jbqa_env.hardware.bit_true import BitTrueReceiver
from jbqa_env.hardware.impairments import Impairments
from jbqa_env.hardware.radio import Radio, RadioReceiver, is_radio, open_radio
from jbqa_env.hardware.radio.addresses import FORMS
from jbqa_env.hardware.receiver import Receiver
from jbqa_env.hardware.remote import TIMEOUT, RemoteReceiver
from jbqa_env.hardware.rtl import RTLReceiver

BACKENDS = {"bit-true": BitTrueReceiver, "rtl": RTLReceiver}


def open_receiver(
    receiver: str | Receiver,
    timeout: float = TIMEOUT,
    impairments: Impairments | Mapping[str, Any] | None = None,
) -> Receiver:
    """Make the receiver that a name or an address stands for.

    Args:
        receiver: "bit-true", "rtl", "tcp://HOST:PORT", the address of a radio, or a `Receiver`.
        timeout: The seconds to wait for each answer of a device.
        impairments: Faults of a simulated receiver.

    Returns:
        The `Receiver`. One that was given is returned as it is.

    Example:
        >>> type(jbqa.hardware.open_receiver("simulated-radio")).__name__
        'RadioReceiver'
    """
    impairments = impairments_of(impairments)
    if isinstance(receiver, str) and is_radio(receiver):
        return RadioReceiver(open_radio(receiver, timeout), timeout, impairments)
    if isinstance(receiver, str) and "://" not in receiver:
        return BACKENDS[one_of("receiver", receiver, [*BACKENDS, *FORMS, "tcp://HOST:PORT"])](
            impairments
        )
    if isinstance(receiver, Mapping) and "object" in receiver:  # as a Minari export stores it
        raise ValueError(
            f"These episodes were measured through a {receiver['object']}, which a file cannot "
            "hold. Supply it again, as in recover_environment(receiver=...)."
        )
    if impairments is not None:
        raise ValueError("impairments apply to a named receiver. Give a device's to `jbqa device`.")
    if isinstance(receiver, str):
        return RemoteReceiver(receiver, timeout)
    if isinstance(receiver, Radio):
        return RadioReceiver(receiver, timeout)
    if not isinstance(receiver, Receiver):
        raise ValueError(
            f"A receiver needs configure, process and close, which {receiver!r} lacks."
        )
    return receiver


def impairments_of(given: Impairments | Mapping[str, Any] | None) -> Impairments | None:
    if not isinstance(given, Mapping):
        return given
    known = list(vars(Impairments()))
    return Impairments(**{one_of("impairment", name, known): v for name, v in given.items()})
