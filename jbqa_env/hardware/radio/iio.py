"""An ADALM-Pluto or another AD936x, through pyadi-iio."""

import contextlib
import importlib
import re
import socket
import threading
from typing import Any

import numpy as np

from jbqa_env.base.arrays import ComplexArray
from jbqa_env.base.extras import MissingExtraError
from jbqa_env.hardware.radio.tuning import SETTLING_SAMPLES, Tuning
from jbqa_env.hardware.receiver import DeviceError
from jbqa_env.hardware.remote import TIMEOUT

_URI = re.compile(r"ip:\w[\w.-]*(:\d{1,5})?|usb:\d+\.\d+(\.\d+)?")  # libiio scans for any other.
_SILENT_DB = -89.75
_FULL_SCALE = 2048  # of the 12-bit converters. The transmitter takes them in a word's upper bits.


class IIORadio:
    """It connects at its first exchange, and transmits only during one.

    Args:
        uri: such as "ip:192.168.2.1" or "usb:1.4.5".
        tuning: `frequency` and `sample_rate` in Hz, and `tx_gain` and `rx_gain` in dB.
    """

    max_samples = 2**20

    def __init__(self, uri: str, timeout: float = TIMEOUT, **tuning: float) -> None:
        if not _URI.fullmatch(uri):
            raise ValueError(
                f"{uri!r} names no single radio, and JBQA never scans for one. Write its address, "
                "as in iio:ip:192.168.2.1 or iio:usb:1.4.5."
            )
        self.uri, self.timeout, self.tuning = uri, timeout, Tuning(**tuning)
        _import_driver()
        self._sdr: Any = None
        self._lock = threading.Lock()

    def exchange(self, samples: ComplexArray) -> ComplexArray:
        with self._lock:
            sdr = self._sdr = self._sdr or self._connect()
            try:
                sdr.tx(np.round(samples * (_FULL_SCALE - 1)) * 16)
                sdr.tx_hardwaregain_chan0 = max(self.tuning.tx_gain, _SILENT_DB)
                sdr.rx_buffer_size = SETTLING_SAMPLES + 2 * len(samples)
                heard = sdr.rx()
            finally:
                _silence(sdr)
        return np.asarray(heard[SETTLING_SAMPLES:] / _FULL_SCALE)

    def close(self) -> None:
        with self._lock:  # An exchange that is under way ends in silence.
            self._sdr = None  # pyadi-iio disconnects when its last reference goes.

    def _connect(self) -> Any:
        (adi, iio), tuning = _import_driver(), self.tuning
        try:
            if self.uri.startswith("ip:"):  # For a name that it cannot resolve, libiio would scan.
                socket.getaddrinfo(self.uri.split(":")[1], None)
            context = iio.Context(self.uri)
            context.set_timeout(max(1, int(300 * self.timeout)))  # ms. A read may wait twice.
            sdr = adi.ad9364(uri_ctx=context)
        except Exception as error:  # pyadi-iio raises bare ones.
            raise DeviceError(
                f"No AD936x radio answers at {self.uri} ({error}). Check its address and its cable."
            ) from None
        _silence(sdr)
        try:
            sdr.sample_rate = sdr.rx_rf_bandwidth = sdr.tx_rf_bandwidth = int(tuning.sample_rate)
            sdr.rx_lo = sdr.tx_lo = int(tuning.frequency)
            sdr.gain_control_mode_chan0 = "manual"  # Until then, it ignores the gain.
            sdr.rx_hardwaregain_chan0, sdr.tx_cyclic_buffer = tuning.rx_gain, True
        except (OSError, ValueError) as error:
            raise DeviceError(f"The radio refuses {tuning} ({error}). Check its ranges.") from None
        return sdr


def _silence(sdr: Any) -> None:
    """Without a buffer, the transmitter falls back to its tone generator, so that is stopped too.

    Dropping the receive buffer also drops the stale blocks that the kernel has queued.
    """
    with contextlib.ExitStack() as steps:  # All are tried, the last first.
        for step in (sdr.rx_destroy_buffer, sdr.disable_dds, sdr.tx_destroy_buffer):
            steps.callback(step)
        sdr.tx_hardwaregain_chan0 = _SILENT_DB


def _import_driver() -> tuple[Any, Any]:
    try:
        return importlib.import_module("adi"), importlib.import_module("iio")
    except (ImportError, AttributeError, OSError, TypeError) as error:  # the last three: no libiio
        raise MissingExtraError(
            "pyadi-iio or libiio is not installed. In the JBQA checkout, run: pip install "
            f'".[radio]", and install libiio 0.x, as with `apt install libiio0` ({error}).'
        ) from None
