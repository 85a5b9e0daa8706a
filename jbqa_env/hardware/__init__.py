"""Hardware in the loop: rewards measured from quantized samples."""

from jbqa_env.hardware.backends import open_receiver
from jbqa_env.hardware.bit_true import BitTrueReceiver
from jbqa_env.hardware.calibration import calibrate
from jbqa_env.hardware.conformance import Finding, check_receiver
from jbqa_env.hardware.impairments import Impairments
from jbqa_env.hardware.link import Link
from jbqa_env.hardware.radio import IIORadio, Radio, RadioReceiver, SimulatedRadio, SoapyRadio
from jbqa_env.hardware.receiver import ChainSettings, DeviceError, Receiver
from jbqa_env.hardware.recording import replay
from jbqa_env.hardware.remote import RemoteReceiver
from jbqa_env.hardware.rtl import RTLReceiver

__all__ = [
    "BitTrueReceiver",
    "ChainSettings",
    "DeviceError",
    "Finding",
    "IIORadio",
    "Impairments",
    "Link",
    "RTLReceiver",
    "Radio",
    "RadioReceiver",
    "Receiver",
    "RemoteReceiver",
    "SimulatedRadio",
    "SoapyRadio",
    "calibrate",
    "check_receiver",
    "open_receiver",
    "replay",
]
