"""A full-duplex radio, through SoapySDR."""

import importlib
import re
import threading
import time
from contextlib import ExitStack
from typing import Any

import numpy as np

from jbqa_env.base.arrays import ComplexArray
from jbqa_env.base.extras import MissingExtraError
from jbqa_env.hardware.radio.tuning import SETTLING_SAMPLES, Tuning
from jbqa_env.hardware.receiver import DeviceError
from jbqa_env.hardware.remote import TIMEOUT

_WAIT_US = 100_000  # of one call, between looks at the clock


class SoapyRadio:
    """It connects at its first exchange, and transmits only during one.

    Args:
        args: SoapySDR's, such as "driver=lime,serial=1234".
        tuning: `frequency` and `sample_rate` in Hz, and `tx_gain` and `rx_gain` in dB.
    """

    max_samples = 2**18

    def __init__(self, args: str, timeout: float = TIMEOUT, **tuning: float) -> None:
        if not re.search(r"(^|,)\s*driver\s*=\s*\w", args):
            raise ValueError(
                f"{args!r} names no driver, so SoapySDR would scan with all of them. Write the "
                "device as in soapy:driver=lime,serial=1234."
            )
        self.args, self.timeout, self.tuning = args, timeout, Tuning(**tuning)
        self._soapy = _import_driver()
        self._device: Any = None
        self._lock, self._stop = threading.Lock(), threading.Event()

    def exchange(self, samples: ComplexArray) -> ComplexArray:
        soapy, failures = self._soapy, list[Exception]()
        with self._lock, ExitStack() as stack:
            self._stop.clear()
            device = self._device = self._device or self._connect()
            streams = []
            for direction in (soapy.SOAPY_SDR_RX, soapy.SOAPY_SDR_TX):
                streams.append(stream := device.setupStream(direction, soapy.SOAPY_SDR_CF32, [0]))
                stack.callback(device.closeStream, stream)
            for stream in streams:
                stack.callback(device.deactivateStream, stream)
                self._count(device.activateStream(stream))
            loop = np.ascontiguousarray(samples, np.complex64)
            player = threading.Thread(
                target=self._play, args=(streams[1], loop, failures), daemon=True
            )
            player.start()
            stack.callback(player.join, 3 * _WAIT_US / 1e6)
            stack.callback(self._stop.set)
            return self._record(streams[0], 2 * len(loop), failures)

    def close(self) -> None:
        self._stop.set()
        with self._lock:  # An exchange that is under way ends in silence.
            device, self._device = self._device, None
            if device is not None:
                device.close()

    def _play(self, stream: Any, loop: ComplexArray, failures: list[Exception]) -> None:
        device, sent = self._device, 0
        try:
            while not self._stop.is_set():
                result = device.writeStream(
                    stream, [loop[sent:]], len(loop) - sent, timeoutUs=_WAIT_US
                )
                sent = (sent + self._count(result.ret)) % len(loop)
        except Exception as error:
            failures.append(error)

    def _record(self, stream: Any, count: int, failures: list[Exception]) -> ComplexArray:
        heard, done = np.empty(2 * SETTLING_SAMPLES + count, np.complex64), 0
        deadline = time.monotonic() + 0.6 * self.timeout
        while done < len(heard):
            if failures:
                raise failures[0]
            if self._stop.is_set() or time.monotonic() > deadline:
                raise DeviceError(
                    f"The radio hangs: it gave {done} of {len(heard)} samples in time. Check its "
                    "connection, or restart it."
                )
            result = self._device.readStream(
                stream, [heard[done:]], len(heard) - done, timeoutUs=_WAIT_US
            )
            # While the streams start, an overflow costs only samples that are dropped anyway.
            if not (result.ret == self._soapy.SOAPY_SDR_OVERFLOW and done < SETTLING_SAMPLES):
                done += self._count(result.ret)
        return heard[-count:]

    def _count(self, code: int) -> int:
        soapy = self._soapy
        if code in (soapy.SOAPY_SDR_OVERFLOW, soapy.SOAPY_SDR_UNDERFLOW):
            raise DeviceError(
                f"The radio lost samples ({soapy.errToStr(code)}). Lower the sample rate."
            )
        if code < 0 and code != soapy.SOAPY_SDR_TIMEOUT:
            raise DeviceError(
                f"The radio has gone away ({soapy.errToStr(code)}). Check its connection."
            )
        return max(code, 0)

    def _connect(self) -> Any:
        soapy, tuning = self._soapy, self.tuning
        tx, rx = soapy.SOAPY_SDR_TX, soapy.SOAPY_SDR_RX
        try:
            device = soapy.Device(self.args)
        except RuntimeError as error:
            raise DeviceError(
                f"SoapySDR has no device {self.args} ({error}). Check its cable, and that its "
                "driver's module is installed."
            ) from None
        with ExitStack() as stack:
            stack.callback(device.close)
            if not all(
                device.getNumChannels(way) and device.getFullDuplex(way, 0) for way in (tx, rx)
            ):
                raise DeviceError(
                    "This radio cannot transmit and receive at once. Use one that is full duplex."
                )
            for way in (tx, rx):
                span = device.getGainRange(way, 0)
                gain = span.maximum() + tuning.tx_gain if way == tx else tuning.rx_gain
                if device.hasGainMode(way, 0):
                    device.setGainMode(way, 0, False)
                device.setGain(way, 0, min(max(gain, span.minimum()), span.maximum()))
                device.setSampleRate(way, 0, tuning.sample_rate)
                device.setFrequency(way, 0, tuning.frequency)
            stack.pop_all()
        return device


def _import_driver() -> Any:
    try:
        return importlib.import_module("SoapySDR")
    except ImportError:
        raise MissingExtraError(
            "SoapySDR is not installed, and PyPI does not have it. Run `conda install -c "
            "conda-forge soapysdr`, or `apt install python3-soapysdr` and make your virtual "
            "environment with --system-site-packages."
        ) from None
