"""Measuring a receiver's converters, and the model that results."""

import numpy as np
import pytest

from hardware.test_radio import CONFIG, measured
from jbqa_env import SystemConfig, open_source
from jbqa_env.hardware import BitTrueReceiver, DeviceError, calibrate


class NoisyConverters(BitTrueReceiver):
    """They add 0.7 steps of noise, and draw a third of the paper's watts."""

    stream = np.random.default_rng(0)

    def configure(self, settings):
        super().configure(settings)
        return 0.2 + sum(0.065 + 6e-3 * 2**bits for bits in settings.bits)

    def process(self, samples):
        settings, noisy = self._settings, samples.copy()
        noise = self.stream.standard_normal((len(samples), 2 * len(settings.ports))).view(complex)
        noisy[:, settings.ports] += 0.7 * noise / settings.gains
        return super().process(noisy)


def test_calibration_predicts_and_pays():
    paper = SystemConfig(avg_bits=6)
    config = calibrate(NoisyConverters(), paper)
    assert config.baseband_power == pytest.approx(0.2)
    assert config.adc_power[2] == pytest.approx(0.065 + 6e-3 * 2**3)
    (_, before), (predicted, after) = (measured(NoisyConverters(), c, 12) for c in (paper, config))
    assert predicted == pytest.approx(after, rel=0.02) and after > 1.15 * before


class FromThreeBits(BitTrueReceiver):
    def configure(self, settings):
        if min(settings.bits) < 3:
            raise DeviceError("too coarse")
        return super().configure(settings)


def test_no_distortion_below_min_bits_is_invented():
    config, true = SystemConfig(min_bits=3, max_bits=4), CONFIG.distortion(np.arange(1, 5))
    assert calibrate("bit-true", config).adc_distortion == pytest.approx(true, rel=0.02)
    found = calibrate(FromThreeBits(), config).adc_distortion
    assert min(found[:2]) > 0.9 and found[2:] == pytest.approx(true[2:], rel=0.02)


def test_the_calibrate_command(jbqa, workdir):
    assert "reports no watts" in jbqa(
        "calibrate bit-true --out bench.toml --max-bits 5 --snr-db none"
    )
    config = open_source("bench.toml").config
    assert config.adc_distortion == pytest.approx(CONFIG.distortion(np.arange(1, 6)), rel=0.02)
    assert config.snr_db is None and (workdir / "bench.png").exists()
    assert "already exists" in jbqa("calibrate bit-true --out bench.toml", status=2)
    assert "no preamble" in jbqa("calibrate simulated-radio?gain_db=-200 --out b.toml", status=2)
    assert not (workdir / "b.toml").exists()
