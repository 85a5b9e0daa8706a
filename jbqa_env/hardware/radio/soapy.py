"""A full-duplex radio, through SoapySDR."""

import importlib
import re
import threading
import time
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np

from jbqa_env.base.arrays import ComplexArray
from jbqa_env.base.checks import real_number
from jbqa_env.base.extras import MissingExtraError
from jbqa_env.base.spelling import option
from jbqa_env.hardware.radio.tuning import SETTLING_SAMPLES, Tuning
from jbqa_env.hardware.receiver import DeviceError
from jbqa_env.hardware.remote import TIMEOUT

_WAIT_US = 100_000  # of one call, between looks at the clock
# UHD's timeout is for each packet, so a call lasts as long as the samples that it is given.
_CALL_SECONDS = 0.02
_DROPPED = 2 * SETTLING_SAMPLES
_CAPTURE_SHARE, _DEADLINE_SHARE = 0.4, 0.6  # of the timeout
_RATE_ROUNDING = 2.0  # Hz


class SoapyRadio:
    """The driver of a full-duplex SoapySDR device.

    It connects when it is first needed, and transmits only during an exchange. In between, its
    streams are stopped and its transmit gain is at the lowest, because a LimeSDR goes on sending a
    carrier. The streams are kept, because it calibrates itself for each new one.

    Args:
        args: SoapySDR's, such as "driver=lime,serial=1234". They must match exactly one radio.
        timeout: The seconds to wait for a capture.
        tuning: `frequency` and `sample_rate` in Hz, and `tx_gain` and `rx_gain` in dB.

    Example:
        >>> radio = jbqa.hardware.SoapyRadio("driver=lime,serial=1234")  # not yet connected
        >>> receiver = jbqa.hardware.RadioReceiver(radio)
    """

    def __init__(self, args: str, timeout: float = TIMEOUT, **tuning: float) -> None:
        if not re.search(r"(^|,)\s*driver\s*=\s*\w", args):
            raise ValueError(
                f"{args!r} names no driver, so SoapySDR would scan with all of them. Write the "
                "device as in soapy:driver=lime,serial=1234."
            )
        self.args, self.tuning = args, Tuning(**tuning)
        self.timeout = real_number("timeout", timeout, 1e-3, 1e6)
        longest = self.tuning.longest_loop(self.timeout, _CAPTURE_SHARE, _DROPPED)
        self.max_samples = min(longest, 2**18)
        self._per_call = int(_CALL_SECONDS * self.tuning.sample_rate)
        self._soapy = _import_driver()
        self._tx, self._rx = self._soapy.SOAPY_SDR_TX, self._soapy.SOAPY_SDR_RX
        self._device: Any = None
        self._streams: dict[int, Any] = {}
        self._lock, self._stop = threading.Lock(), threading.Event()
        self._gain_lock = threading.Lock()  # `close` lowers the gain even while an exchange hangs.

    def open(self) -> None:
        with self._lock, ExitStack() as undo:
            if self._device is not None:
                return
            self._device = self._connect()
            undo.callback(self._release)
            self._tune()
            for way in (self._rx, self._tx):
                self._streams[way] = self._device.setupStream(way, self._soapy.SOAPY_SDR_CF32, [0])
            undo.pop_all()

    def exchange(self, samples: ComplexArray) -> ComplexArray:
        self._stop.clear()
        self.open()
        loop, failures = np.ascontiguousarray(samples, np.complex64), list[Exception]()
        with self._lock, ExitStack() as ending:  # Its steps are all tried, the last first.
            ending.callback(self._set_tx_gain, is_on=False)
            self._set_tx_gain(is_on=True)
            for stream in self._streams.values():
                ending.callback(self._device.deactivateStream, stream)
                self._count(self._device.activateStream(stream))
            player = threading.Thread(target=self._play, args=(loop, failures), daemon=True)
            player.start()
            ending.callback(player.join)  # A stream that is closed in use crashes the process.
            ending.callback(self._stop.set)
            return self._record(2 * len(loop), failures)

    def close(self) -> None:
        self._stop.set()
        with suppress(RuntimeError):  # Then releasing the device must silence it.
            self._set_tx_gain(is_on=False)
        with self._lock:
            self._release()

    def _release(self) -> None:
        with self._gain_lock:
            device, self._device = self._device, None
        if device is not None:
            with ExitStack() as steps:
                steps.callback(device.close)
                while self._streams:
                    steps.callback(device.closeStream, self._streams.popitem()[1])

    def _set_tx_gain(self, is_on: bool) -> None:
        with self._gain_lock:
            if self._device is not None:
                span = self._device.getGainRange(self._tx, 0)
                gain = span.maximum() + self.tuning.tx_gain if is_on else span.minimum()
                self._device.setGain(self._tx, 0, gain)

    def _play(self, loop: ComplexArray, failures: list[Exception]) -> None:
        stream, sent = self._streams[self._tx], 0
        try:
            while not self._stop.is_set():
                part = loop[sent : sent + self._per_call]
                result = self._device.writeStream(stream, [part], len(part), timeoutUs=_WAIT_US)
                sent = (sent + self._count(result.ret)) % len(loop)
        except Exception as error:
            failures.append(error)

    def _record(self, count: int, failures: list[Exception]) -> ComplexArray:
        stream, heard, done = self._streams[self._rx], np.empty(_DROPPED + count, np.complex64), 0
        deadline, has_restarted = time.monotonic() + _DEADLINE_SHARE * self.timeout, False
        while done < len(heard):
            if failures:
                raise failures[0]
            if self._stop.is_set() or time.monotonic() > deadline:
                raise DeviceError(
                    f"The radio hangs: it gave {done} of {len(heard)} samples in time. Check its "
                    f"connection, restart it, or raise {option('timeout')}."
                )
            part = heard[done : done + self._per_call]
            result = self._device.readStream(stream, [part], len(part), timeoutUs=_WAIT_US)
            # While the streams start, an overflow costs only samples that are dropped anyway. A
            # bladeRF first hands out about 65,000 from before the pause, and then reports the gap.
            if result.ret != self._soapy.SOAPY_SDR_OVERFLOW:
                done += self._count(result.ret)
            elif done >= SETTLING_SAMPLES:
                if has_restarted or done > _DROPPED:
                    self._count(result.ret)
                done, has_restarted = SETTLING_SAMPLES, True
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
        try:
            _check_is_one(self.args, [dict(e) for e in self._soapy.Device.enumerate(self.args)])
            return self._soapy.Device(self.args)
        except RuntimeError as error:
            raise DeviceError(
                f"SoapySDR cannot open {self.args} ({error}). Check its cable, and that no other "
                "program is using it."
            ) from None

    def _tune(self) -> None:
        device, tuning, tx, rx = self._device, self.tuning, self._tx, self._rx
        sides = {"TX": tx, "RX": rx}
        if device.getNumChannels(tx):
            self._set_tx_gain(is_on=False)
        if not all(device.getNumChannels(way) and device.getFullDuplex(way, 0) for way in (tx, rx)):
            raise DeviceError(
                "This radio cannot transmit and receive at once. Use one that is full duplex."
            )
        for way in (tx, rx):
            if device.hasGainMode(way, 0):
                device.setGainMode(way, 0, False)
            for name, setter in (
                ("sample_rate", device.setSampleRate),
                ("frequency", device.setFrequency),
            ):
                try:
                    setter(way, 0, value := getattr(tuning, name))
                except (RuntimeError, ValueError) as error:
                    raise DeviceError(
                        f"The radio refuses {name}={value:g} ({error}). Check its range."
                    ) from None
        # Only now are they read back, since setting one side may change the other.
        rates = {side: device.getSampleRate(way, 0) for side, way in sides.items()}
        if abs(rates["TX"] - rates["RX"]) > _RATE_ROUNDING:
            raise DeviceError(
                f"The radio's TX has a sample rate of {rates['TX']:.0f} Hz, and its RX of "
                f"{rates['RX']:.0f} Hz. Choose a sample_rate that both support."
            )
        for side, way in sides.items():
            tuning.confirm(side, sample_rate=rates[side], frequency=device.getFrequency(way, 0))
        self._tune_gains()

    def _tune_gains(self) -> None:
        """Their ranges depend on the frequency."""
        device, tuning = self._device, self.tuning
        sending, hearing = (device.getGainRange(way, 0) for way in (self._tx, self._rx))
        tuning.check_range("tx_gain", sending.minimum() - sending.maximum(), 0)
        tuning.check_range("rx_gain", hearing.minimum(), hearing.maximum())
        device.setGain(self._rx, 0, tuning.rx_gain)
        tuning.confirm("RX", rx_gain=device.getGain(self._rx, 0))
        try:
            self._set_tx_gain(is_on=True)
            tuning.confirm("TX", tx_gain=device.getGain(self._tx, 0) - sending.maximum())
        finally:
            self._set_tx_gain(is_on=False)


def _check_is_one(args: str, listed: list[dict[str, str]]) -> None:
    """SoapySDR would open the first that it finds, and some drivers ignore what was asked for.

    The Pluto's driver lists a radio once for each of its back ends, gives no serial number, and
    repeats its first answer for as long as the process lives.
    """
    found = list({_address_of(each) or index: each for index, each in enumerate(listed)}.values())
    names = "; ".join(",".join(f"{key}={each[key]}" for key in sorted(each)) for each in found)
    if not found:
        raise DeviceError(
            f"SoapySDR has no device {args}. Check its cable, and that its driver's module is "
            "installed."
        )
    if len(found) > 1:
        raise DeviceError(
            f"{args} matches {len(found)} radios, and JBQA does not guess which one may transmit. "
            f"Add the serial or the address of one, or unplug the others. They are: {names}."
        )
    asked = dict(re.findall(r"([^,=\s]+)\s*=\s*([^,\s]+)", args))
    if asked["driver"] == "plutosdr" and "serial" in asked and "serial" not in found[0]:
        raise DeviceError("A Pluto's serial cannot be checked. Give its uri or hostname instead.")
    for identity in (_address_of, lambda each: each.get("serial", "").lower().lstrip("0")):
        if identity(asked) and identity(found[0]) not in ("", identity(asked)):
            raise DeviceError(
                f"SoapySDR has no device {args}. It found only {names}. If you have used that "
                "radio before, start a new process."
            )


def _address_of(entry: dict[str, str]) -> str:
    return entry.get("uri", "").removeprefix("ip:") or entry.get("hostname", "")


def _import_driver() -> Any:
    try:
        return importlib.import_module("SoapySDR")
    except ImportError:
        raise MissingExtraError(
            "SoapySDR is not installed, and PyPI does not have it. Run `conda install -c "
            "conda-forge soapysdr`, or `apt install python3-soapysdr` and make your virtual "
            "environment with --system-site-packages."
        ) from None
