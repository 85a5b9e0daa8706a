"""An ADALM-Pluto or another AD936x, through pyadi-iio."""

import importlib
import re
import socket
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from jbqa_env.base.arrays import ComplexArray
from jbqa_env.base.checks import real_number
from jbqa_env.base.extras import MissingExtraError
from jbqa_env.hardware.radio.tuning import SETTLING_SAMPLES, Tuning
from jbqa_env.hardware.receiver import DeviceError
from jbqa_env.hardware.remote import TIMEOUT

_URI = re.compile(r"ip:\w[\w.-]*(:\d{1,5})?|usb:\d+\.\d+(\.\d+)?")  # libiio scans for any other.
_SILENT_DB = -89.75
_FULL_SCALE = 2048  # of the 12-bit converters. The transmitter takes them in a word's upper bits.
_CALL_SHARE = 0.3  # of the timeout, for one call to libiio. A read may wait twice.
_CAPTURE_SHARE = _CALL_SHARE / 3  # libiio gives the radio half of a call's time to fill a buffer.


class IIORadio:
    """The driver of an ADALM-Pluto or another AD936x board. It needs the `radio` extra.

    It connects when it is first needed, and transmits only during an exchange.

    Args:
        uri: Such as "ip:192.168.2.1" or "usb:1.4.5".
        timeout: The seconds to wait for a capture.
        tuning: `frequency` and `sample_rate` in Hz, and `tx_gain` and `rx_gain` in dB.

    Example:
        >>> radio = jbqa.hardware.IIORadio("usb:1.4.5", tx_gain=-45)  # not yet connected
        >>> receiver = jbqa.hardware.RadioReceiver(radio)
    """

    def __init__(self, uri: str, timeout: float = TIMEOUT, **tuning: float) -> None:
        if not _URI.fullmatch(uri):
            raise ValueError(
                f"{uri!r} names no single radio, and JBQA does not scan for one. Write its "
                "address, as in iio:ip:192.168.2.1 or iio:usb:1.4.5."
            )
        self.uri, self.tuning = uri, Tuning(**tuning)
        self.timeout = real_number("timeout", timeout, 1e-3, 1e6)
        longest = self.tuning.longest_loop(self.timeout, _CAPTURE_SHARE, SETTLING_SAMPLES)
        self.max_samples = min(longest, 2**20)
        _import_driver()
        self._sdr: Any = None
        self._may_transmit = False
        self._lock = threading.Lock()

    def open(self) -> None:
        with self._in_use():
            if self._sdr is None:
                self._sdr = self._connect()
                self._silence()
                self._tune()

    def exchange(self, samples: ComplexArray) -> ComplexArray:
        self.open()
        with self._in_use():
            try:
                self._sdr.tx(np.round(samples * (_FULL_SCALE - 1)) * 16)
                self._raise_gain()
                self._sdr.rx_buffer_size = SETTLING_SAMPLES + 2 * len(samples)
                heard = self._sdr.rx()
            finally:
                self._silence()
        return np.asarray(heard[SETTLING_SAMPLES:] / _FULL_SCALE)

    def close(self) -> None:
        with self._lock:  # An exchange that is under way ends in silence.
            self._sdr = None  # pyadi-iio disconnects when its last reference goes.
            if self._may_transmit:
                self._may_transmit = False
                raise DeviceError("The radio was lost while it was transmitting. Unplug it.")

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        """After a fault, free libiio's buffers, and only then their context.

        An error's traceback holds both. The garbage collector would free them in any order, and
        freeing a buffer after its context crashes the process.
        """
        with self._lock:
            try:
                yield
            except BaseException as error:
                cause: BaseException | None = error
                while cause is not None:
                    traceback.clear_frames(cause.__traceback__)
                    cause = cause.__context__
                self._sdr = None
                raise

    def _connect(self) -> Any:
        adi, iio = _import_driver()
        try:
            if self.uri.startswith("ip:"):  # For a name that it cannot resolve, libiio would scan.
                socket.getaddrinfo(self.uri.split(":")[1], None)
            context = iio.Context(self.uri)
            context.set_timeout(max(1, int(1000 * _CALL_SHARE * self.timeout)))  # ms
            return adi.ad9364(uri_ctx=context)
        except Exception as error:  # pyadi-iio raises bare ones.
            raise DeviceError(
                f"No AD936x radio answers at {self.uri} ({error}). Check its address and its cable."
            ) from None

    def _tune(self) -> None:
        sdr, tuning = self._sdr, self.tuning
        tuning.check_range("tx_gain", _SILENT_DB, 0)
        for name in ("altvoltage0", "altvoltage1"):  # Other programs leave the oscillators off.
            attributes = sdr.ctx.find_device("ad9361-phy").find_channel(name, True).attrs
            if "powerdown" in attributes:
                attributes["powerdown"].value = "0"
        sdr.gain_control_mode_chan0 = "manual"  # Until then, it ignores the gain.
        for name, targets in (
            ("sample_rate", ("sample_rate", "rx_rf_bandwidth", "tx_rf_bandwidth")),
            ("frequency", ("rx_lo", "tx_lo")),
            ("rx_gain", ("rx_hardwaregain_chan0",)),
        ):
            value = getattr(tuning, name)
            try:
                for target in targets:
                    setattr(sdr, target, value if name == "rx_gain" else int(value))
            except (OSError, ValueError) as error:
                raise DeviceError(
                    f"The radio refuses {name}={value:g} ({error}). Check its range."
                ) from None
        sdr.tx_cyclic_buffer = True
        tuning.confirm("RX", sample_rate=sdr.sample_rate, frequency=sdr.rx_lo)
        tuning.confirm("RX", rx_gain=sdr.rx_hardwaregain_chan0)
        tuning.confirm("TX", frequency=sdr.tx_lo)
        try:
            self._raise_gain()
            tuning.confirm("TX", tx_gain=sdr.tx_hardwaregain_chan0)
        finally:
            self._silence()

    def _raise_gain(self) -> None:
        self._may_transmit = True
        self._sdr.tx_hardwaregain_chan0 = self.tuning.tx_gain

    def _silence(self) -> None:
        try:
            self._sdr.tx_hardwaregain_chan0 = _SILENT_DB
            self._may_transmit = False
        finally:
            self._sdr.tx_destroy_buffer()
            self._sdr.rx_destroy_buffer()  # That drops the stale blocks that the kernel has queued.
            self._sdr.disable_dds()  # Without a buffer, the transmitter falls back to these tones.


def _import_driver() -> tuple[Any, Any]:
    try:
        return importlib.import_module("adi"), importlib.import_module("iio")
    except (ImportError, AttributeError, OSError, TypeError) as error:  # the last three: no libiio
        raise MissingExtraError(
            "pyadi-iio or libiio is not installed. In the JBQA checkout, run: pip install "
            f'".[radio]", and install libiio 0.x, as with `apt install libiio0` ({error}).'
        ) from None
