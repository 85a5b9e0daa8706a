"""A `Receiver` on top of any radio."""

import logging
import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol, runtime_checkable

import numpy as np

from jbqa_env.base.arrays import ComplexArray
from jbqa_env.base.checks import real_number, whole_number
from jbqa_env.hardware.bit_true import BitTrueReceiver, behind_the_switch
from jbqa_env.hardware.impairments import Impairments
from jbqa_env.hardware.radio.faults import checked_capture, checked_gain, checked_snr_db
from jbqa_env.hardware.radio.tuning import SHORTEST_LOOP
from jbqa_env.hardware.radio.waveform import PREAMBLE, Waveform
from jbqa_env.hardware.receiver import ChainSettings, DeviceError, checked_input
from jbqa_env.hardware.remote import TIMEOUT
from jbqa_env.hardware.watchdog import Watchdog, started

logger = logging.getLogger("jbqa")

_LONGEST_FRAME = 2**18
_CLOSING_SHARE = 0.2  # of the timeout, which is kept for stopping the transmitter
_OPENING_TIMEOUTS = 12  # A USRP B200 loads its FPGA when it is opened.
_VARIANTS = 5  # Frames take turns, so that a stale buffer cannot pass for the present frame.
_GOOD_SNR_DB = 25  # There, the radio's noise is a tenth of a 3-bit converter's.


@runtime_checkable
class Radio(Protocol):
    """What the driver of a software-defined radio must do.

    It may also have `open()`, which is called before the first exchange, and again after `close()`.

    Example:
        >>> class Cable:  # a radio that hears exactly what it sends
        ...     max_samples = 2**20
        ...     def exchange(self, samples):
        ...         return np.tile(samples, 2)
        ...     def close(self):
        ...         pass
        >>> with gym.make("JBQA-v0", receiver=jbqa.hardware.RadioReceiver(Cable())) as env:
        ...     _, (*_, info) = env.reset(seed=0), env.step([*range(8), *[2] * 8])
        >>> round(info["ee"] / info["model_ee"], 1)
        1.0
    """

    @property
    def max_samples(self) -> int:
        """The most samples that `exchange` can play, which must be at least 2048."""

    def exchange(self, samples: ComplexArray) -> ComplexArray:
        """Play n samples in a loop, with I and Q within ±1, and return 2n or more received ones.

        They may begin anywhere in the loop, and their full scale is ±1 too.
        """

    def close(self) -> None:
        """Stop transmitting. It is also called after an error, on Ctrl-C and at the program's end.

        It may be called while `exchange` hangs on another thread.
        """


class RadioReceiver:
    """A `Receiver` that sends each chain's signal through a radio, and then quantizes it.

    Any fault, and Ctrl-C, closes the radio. The next decision opens it again.

    Args:
        radio: The driver.
        timeout: Each exchange ends within so many seconds. Opening the radio may take 12 times as
            long.
        impairments: Faults of the simulated converters that follow the radio.

    Example:
        >>> receiver = jbqa.hardware.RadioReceiver(jbqa.hardware.SimulatedRadio())
        >>> with gym.make("JBQA-v0", receiver=receiver) as env:
        ...     _, (*_, info) = env.reset(seed=0), env.step([*range(8), *[2] * 8])
        >>> round(info["ee"] / info["model_ee"], 1)
        1.0
    """

    def __init__(
        self, radio: Radio, timeout: float = TIMEOUT, impairments: Impairments | None = None
    ) -> None:
        if not isinstance(radio, Radio):
            raise ValueError(
                f"A radio needs exchange, max_samples and close, which {radio!r} lacks."
            )
        self.radio, self.timeout = radio, real_number("timeout", timeout, 1e-3, 1e6)
        room = min(whole_number("max_samples", radio.max_samples, SHORTEST_LOOP), _LONGEST_FRAME)
        size = 2048 if room >= 2**14 else 512
        self._waveforms = deque(Waveform(size, variant) for variant in range(_VARIANTS))
        waveform = self._waveforms[0]
        self._capacity = (room // waveform.length - PREAMBLE) * waveform.capacity
        self._converters = BitTrueReceiver(impairments)
        self._settings: ChainSettings | None = None
        self._watchdog = Watchdog(str(self), self.timeout)
        self._closer: weakref.finalize[Any, Any] | None = None
        self._usual_gain, self._has_warned, self._is_open = 0.0, False, False
        self._arm()

    def __str__(self) -> str:
        return "The radio"

    def open(self) -> None:
        """Connect to the radio and tune it now, and not at the first burst."""
        self._arm()
        if not self._is_open and hasattr(self.radio, "open"):
            with self._closed_on_failure():
                self._watchdog.within(
                    _OPENING_TIMEOUTS * self.timeout, self.radio.open, "did not open"
                )
        self._is_open = True

    def configure(self, settings: ChainSettings) -> float | None:
        self._converters.configure(behind_the_switch(settings))
        self._settings = settings
        return None

    def process(self, samples: ComplexArray) -> ComplexArray:
        samples, settings = checked_input(samples, self._settings)
        if not len(samples):
            return np.empty((0, len(settings.ports)), np.complex64)
        chains = samples.T[list(settings.ports)]
        # As behind a gain control, each chain uses the converters' whole range.
        levels = np.linalg.norm(chains, axis=1, keepdims=True) / np.float32(len(samples) ** 0.5)
        payload = (chains / np.maximum(levels, np.float32(1e-20))).ravel()
        self.open()
        with self._closed_on_failure():
            parts = np.array_split(payload, -(-len(payload) // self._capacity))
            heard = np.concatenate([self._carry(part) for part in parts])
        return self._converters.process((heard.reshape(chains.shape) * levels).T)

    def close(self) -> None:
        self._stop(self.timeout)

    @contextmanager
    def _closed_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self._stop(_CLOSING_SHARE * self.timeout)
            raise

    def _arm(self) -> None:
        """Have the radio closed once, at the latest when the program ends."""
        if self._closer is None or not self._closer.alive:
            self._closer = weakref.finalize(self, _close_within, self.radio, self.timeout)

    def _stop(self, seconds: float) -> None:
        self._is_open = False
        if self._closer is not None and self._closer.detach():
            _close_within(self.radio, seconds)

    def _carry(self, payload: ComplexArray) -> ComplexArray:
        self._waveforms.rotate()
        waveform, *earlier = self._waveforms
        frame = waveform.modulate(payload)
        seconds = (1 - 1.25 * _CLOSING_SHARE) * self.timeout
        heard = self._watchdog.within(
            seconds, lambda: self.radio.exchange(frame), "gave no samples"
        )
        capture = checked_capture(heard, len(frame))
        if (found := waveform.demodulate(capture, len(payload))) is None:
            if any(each.demodulate(capture, len(payload)) for each in earlier):
                raise DeviceError(
                    "The radio returned an earlier frame. Its driver must drop stale buffers "
                    "before each capture."
                )
            raise DeviceError(
                "The radio hears no preamble. Check the cable from TX through the attenuator to "
                "RX, and then raise the gains. In a driver of your own, I and Q may be swapped."
            )
        gain = checked_gain(capture, frame, self._usual_gain)
        if (snr_db := checked_snr_db(found.errors)) < _GOOD_SNR_DB and not self._has_warned:
            self._has_warned = True
            logger.warning(
                f"The radio's SNR is only {snr_db:.0f} dB, which lowers the measured rates. If "
                "that is not what you intend, check the cable, and then raise the gains."
            )
        self._usual_gain = self._usual_gain or gain
        return found.payload


def _close_within(radio: Radio, seconds: float) -> None:
    outcome: list[Any] = []
    if (thread := started(radio.close, outcome)).is_alive():
        thread.join(seconds)
    if not outcome or isinstance(outcome[0], BaseException):
        logger.warning("The radio did not confirm that it has stopped transmitting. Unplug it.")
