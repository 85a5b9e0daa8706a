"""Calls into a driver, which may fail in any way or never return."""

import threading
from collections.abc import Callable
from typing import Any

from jbqa_env.base.spelling import option
from jbqa_env.hardware.receiver import DeviceError, NoAnswerError


class Watchdog:
    """A driver may ignore its own timeout, so it runs on a thread that can be left behind.

    Args:
        name: of the device in messages, such as "The radio".
        timeout: the user's setting, which a message advises to raise.
    """

    def __init__(self, name: str, timeout: float) -> None:
        self._name, self._timeout = name, timeout
        self._call: threading.Thread | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_call": None}

    def within(self, seconds: float, work: Callable[[], object], failure: str) -> Any:
        """What the work returns, or else a `DeviceError`."""
        if self._call is not None and self._call.is_alive():
            raise NoAnswerError(f"{self._name} still hangs. Unplug it, and connect it again.")
        outcome: list[Any] = []
        self._call = started(work, outcome)
        if self._call.is_alive():
            self._call.join(seconds)
        if not outcome:
            raise NoAnswerError(
                f"{self._name} hangs: it {failure} within {seconds:g} s. Check its connection, "
                f"restart it, or allow more than {option('timeout', self._timeout)}."
            )
        if isinstance(result := outcome[0], Exception) and not isinstance(result, DeviceError):
            raise DeviceError(
                f"{self._name} failed, or has gone away ({type(result).__name__}: {result}). Check "
                "its connection."
            ) from result
        if isinstance(result, BaseException):
            raise result
        return result


def started(work: Callable[[], object], outcome: list[Any]) -> threading.Thread:
    """A thread that appends the result of the work, or its error."""

    def run() -> None:
        try:
            outcome.append(work())
        except BaseException as error:
            outcome.append(error)

    thread = threading.Thread(target=run, name="jbqa-device", daemon=True)
    try:
        thread.start()
    except RuntimeError:  # Python is shutting down.
        run()
    return thread
