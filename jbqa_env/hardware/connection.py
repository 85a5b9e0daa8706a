"""An open receiver, whose every failure is a `DeviceError`."""

import functools
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jbqa_env.base.arrays import ComplexArray
from jbqa_env.base.checks import real_number, whole_number
from jbqa_env.hardware.backends import BACKENDS, open_receiver
from jbqa_env.hardware.bit_true import BitTrueReceiver, compile_receiver
from jbqa_env.hardware.impairments import Impairments
from jbqa_env.hardware.radio import RadioReceiver
from jbqa_env.hardware.receiver import ChainSettings, DeviceError, Receiver
from jbqa_env.hardware.remote import TIMEOUT, RemoteReceiver
from jbqa_env.hardware.replies import wrong_levels, wrong_wiring
from jbqa_env.hardware.watchdog import Watchdog

# They heed the timeout, raise only `DeviceError`, and leave their input alone.
_OUR_OWN = (*BACKENDS.values(), RadioReceiver, RemoteReceiver)


class Connection:
    """The arguments are those of `Link`."""

    def __init__(
        self,
        receiver: str | Receiver,
        timeout: float = TIMEOUT,
        impairments: Impairments | Mapping[str, Any] | None = None,
        delay: int = 0,
    ) -> None:
        self.timeout = real_number("timeout", timeout, 1e-3, 1e6)
        self.delay = whole_number("delay", delay, 0, 2**20)
        self.receiver = open_receiver(receiver, timeout, impairments)
        if isinstance(self.receiver, BitTrueReceiver):
            compile_receiver()  # In a subclass, that would count toward the timeout.
        has_name = type(self.receiver).__str__ is not object.__str__
        self.name = str(self.receiver) if has_name else type(self.receiver).__name__
        self._watchdog = Watchdog(self.name, self.timeout)

    def configure(self, settings: ChainSettings) -> float | None:
        """Apply the settings, and return the watts if the receiver reports them."""
        watts = self._call(self.receiver.configure, settings, "did not take its settings")
        if watts is not None and not (
            isinstance(watts, numbers.Real) and 0 < float(watts) < np.inf
        ):
            raise DeviceError(f"{self.name} reported a power of {watts!r:.40} W.")
        return None if watts is None else float(watts)

    def process(self, ports: ComplexArray, n_chains: int) -> ComplexArray:
        """The output [n, chains] without the delay, if it has that shape and is finite."""
        sent = ports
        if self.delay or type(self.receiver) not in _OUR_OWN:
            sent = np.pad(ports, ((0, self.delay), (0, 0)))  # a copy, which the receiver may change
        output = np.asarray(self._call(self.receiver.process, sent, "gave no samples"))
        if output.shape != (expected := (len(sent), n_chains)) or output.dtype.kind not in "iufc":
            raise DeviceError(
                f"{self.name} returned {output.dtype} of shape {output.shape}, and not complex "
                f"samples of shape {expected}."
            )
        output = np.ascontiguousarray(output[self.delay :], np.complex64)
        if not np.isfinite(output.view(np.float32)).all():
            raise DeviceError(f"{self.name} returned samples that are NaN or infinite.")
        return output

    def receive(
        self, ports: ComplexArray, settings: ChainSettings | None
    ) -> tuple[ComplexArray, float | None]:
        """The samples and the watts for a burst, unless they show a board's usual mistakes."""
        if settings is None:  # All chains sleep.
            return np.zeros((len(ports), 0), np.complex64), None
        watts = self.configure(settings)
        output = self.process(ports, len(settings.ports))
        if mistake := wrong_levels(output, settings) or wrong_wiring(ports, output, settings):
            raise DeviceError(f"{self.name} answered wrongly: {mistake}")
        return output, watts

    def close(self) -> None:
        self.receiver.close()

    def _call(self, method: Callable[[Any], Any], argument: object, failure: str) -> Any:
        if type(self.receiver) in _OUR_OWN:
            return method(argument)
        return self._watchdog.within(self.timeout, functools.partial(method, argument), failure)
