"""Radios by address, with their settings after a question mark: "iio:usb:1.4.5?rx_gain=30"."""

from jbqa_env.hardware.radio.iio import IIORadio
from jbqa_env.hardware.radio.receiver import Radio
from jbqa_env.hardware.radio.simulated import SimulatedRadio
from jbqa_env.hardware.radio.soapy import SoapyRadio
from jbqa_env.hardware.remote import TIMEOUT

SIMULATED = "simulated-radio"
FORMS = ("iio:URI", "soapy:ARGS", SIMULATED)

_DRIVERS: dict[str, type[IIORadio | SoapyRadio]] = {"iio": IIORadio, "soapy": SoapyRadio}


def is_radio(address: str) -> bool:
    return address.partition("?")[0].partition(":")[0] in (*_DRIVERS, SIMULATED)


def open_radio(address: str, timeout: float = TIMEOUT) -> Radio:
    name, _, query = address.partition("?")
    try:
        pairs = (entry.split("=") for entry in query.replace("&", ",").split(",") if entry)
        settings = {key.strip().replace("-", "_"): float(value) for key, value in pairs}
    except ValueError:
        raise ValueError(f"Write a radio's settings as in {name}?rx_gain=30,tx_gain=-45.") from None
    if name == SIMULATED:
        return SimulatedRadio(**settings)
    driver, _, place = name.partition(":")
    if driver not in _DRIVERS:
        raise ValueError(f"{address!r} is no radio. Write one of {', '.join(FORMS)}.")
    return _DRIVERS[driver](place, timeout, **settings)
