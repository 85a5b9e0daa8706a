"""A software-defined radio in the loop. The chains take turns on its one analog path."""

from jbqa_env.hardware.radio.addresses import is_radio, open_radio
from jbqa_env.hardware.radio.iio import IIORadio
from jbqa_env.hardware.radio.receiver import Radio, RadioReceiver
from jbqa_env.hardware.radio.simulated import SimulatedRadio
from jbqa_env.hardware.radio.soapy import SoapyRadio

__all__ = [
    "IIORadio",
    "Radio",
    "RadioReceiver",
    "SimulatedRadio",
    "SoapyRadio",
    "is_radio",
    "open_radio",
]
