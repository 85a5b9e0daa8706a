"""A board's first mistakes are named, and the faults of a converter are measured."""

import threading

import gymnasium as gym
import numpy as np
import pytest
import zmq

from hardware.test_device import mock_device
from jbqa_env import SystemConfig
from jbqa_env.hardware import (
    BitTrueReceiver,
    ChainSettings,
    DeviceError,
    Impairments,
    RTLReceiver,
    calibrate,
    check_receiver,
)
from jbqa_env.runtime.seeding import single_normals
from support import random_channels


class Board:
    """A receiver in floating point, whose input and output can be spoiled."""

    def __init__(self, before=lambda x: x, after=lambda y: y, has=range(1, 9), most=8):
        self.before, self.after, self.has, self.most = before, after, has, most

    def configure(self, settings):
        if not {*settings.bits} <= {*self.has}:
            raise RuntimeError("no such resolution")
        self.settings = settings

    def process(self, samples):
        x = self.before(samples[:, self.settings.ports]) * self.settings.gains
        half = 2.0 ** (np.minimum(self.settings.bits, self.most) - 1)
        i, q = (np.clip(np.floor(part), -half, half - 1) + 0.5 for part in (x.real, x.imag))
        return self.after(i + 1j * q)

    def close(self):
        pass


def ee(receiver, bits=(3,) * 8, settings=None, **options):
    with gym.make("JBQA-v0", receiver=receiver, receiver_options=options, **settings or {}) as env:
        env.reset(seed=0)
        return env.step(env.unwrapped.interface.to_action(range(8), bits))[1]


def failures(receiver, **options):
    return [each.failure for each in check_receiver(receiver, **options) if each.failure]


def delayed(count):
    return lambda x: np.pad(x, ((count, 0), (0, 0)))[: len(x)]


@pytest.mark.parametrize(
    ("board", "message"),
    [
        (Board(after=lambda y: y - (0.5 + 0.5j)), "the levels are"),
        (Board(after=lambda y: 3 * y), "the levels are"),
        (Board(after=np.zeros_like), "zeros"),
        (Board(after=lambda y: y.imag + 1j * y.real), "chain 0 has I and Q swapped"),
        (Board(after=lambda y: np.column_stack([y[:, :7], y[:, 7].conj()])), "chain 7 has I and Q"),
        (Board(after=lambda y: y[:, ::-1]), "follows port"),
        (Board(before=delayed(1)), "delay of 1 samples"),
        (Board(before=delayed(700)), "delay of 700 samples"),
        (Board(after=lambda y: 1 / 0), "Board failed.*ZeroDivisionError"),
    ],
)
def test_a_mistake_is_named(board, message):
    with pytest.raises(DeviceError, match=message):
        ee(board)
    with pytest.raises(DeviceError, match=message):
        raise DeviceError(" ".join(failures(board)))


def test_a_delay_is_measured_and_removed():
    board = Board(before=delayed(37))
    (failure,) = failures(board)
    assert "delay=37" in failure and not failures(board, delay=37)
    assert ee(board, delay=37) == ee(Board())
    with pytest.raises(DeviceError, match="3 samples early"):
        ee(board, delay=40)


def test_a_late_python_receiver_gives_no_reward():
    release = threading.Event()
    with pytest.raises(DeviceError, match=r"Board hangs.* 0\.05 s"):
        ee(Board(after=lambda y: release.wait() and y), timeout=0.05)
    release.set()


@pytest.mark.parametrize(
    ("board", "bits"),
    [
        *((Board(lambda x, a=a: x * np.exp(1j * a)), "7, 8 bits") for a in (0.5, 1.6, 3.0)),
        (Board(lambda x: x * np.exp(1j * np.arange(8))), "7, 8 bits"),
        (Board(has=[1, 2, 3, 4]), ": 1, 2, 3, 4 bits"),
        (Board(most=5), "4, 5 bits"),
        (Board(has=[6]), ": 6 bits"),
        (Board(has=[1]), ": 1 bits"),
    ],
)
def test_a_phase_or_fewer_resolutions_conform(board, bits):
    with mock_device(receiver=board) as address:
        for findings in (check_receiver(board), check_receiver(address)):
            assert [each for each in findings if each.failure] == []
            assert any(each.rule.endswith(bits) for each in findings)


def test_conform_waits_for_a_device_and_tells_silence_from_a_wrong_answer(jbqa):
    with zmq.Context.instance().socket(zmq.REP) as socket:
        socket.linger, port = 0, socket.bind_to_random_port("tcp://127.0.0.1")
        command = f"conform tcp://127.0.0.1:{port} --timeout"
        assert "no answer" in jbqa(f"{command} 0.02", 2)

    requests = []

    def misses_the_first(reply):
        requests.append(reply)
        threading.Event().wait(1.2 * (len(requests) == 1))
        return reply

    with mock_device(misses_the_first) as address:
        assert "The device conforms" in jbqa(f"conform {address} --timeout 1")
    with mock_device(lambda reply: b"hello") as address:
        assert "does not conform" in jbqa(f"conform {address}", 1)


@pytest.mark.parametrize(
    "faults",
    [{"stuck_bit": b, "stuck_value": b % 2} for b in range(3)]
    + [{"gain_error": -1}, {"dc_offset": 1}, {"noise": 5}],
)
def test_an_impairment_is_no_error_even_behind_the_protocol(faults):
    with mock_device(receiver=BitTrueReceiver(Impairments(**faults))) as address:
        assert 0 <= ee(address) == ee("bit-true", impairments=faults) < 0.95 * ee("bit-true")


@pytest.mark.parametrize("kind", [BitTrueReceiver, RTLReceiver])
def test_each_chain_has_its_own_impairments(kind):
    faults = {"gain_error": 0.3, "dc_offset": -0.1, "stuck_bit": 1}
    settings, samples = (
        ChainSettings(2, (1,) * 5, (8,) * 5, (60,) * 5),
        random_channels(4000, 2) / 8,
    )

    def output(**given):
        receiver = kind(Impairments(**given))
        receiver.configure(settings)
        return receiver.process(samples)

    lists = {name: [getattr(Impairments, name)] * 5 for name in (*faults, "noise")}
    for m, (name, value) in enumerate((faults | {"noise": 0.1}).items()):
        lists[name][m] = value
    found, clean = output(**lists), output()
    for m, name in enumerate(faults):
        np.testing.assert_array_equal(found[:, m], output(**{name: faults[name]})[:, m])
    assert (found - clean)[:, 3].real.std() == pytest.approx(0.1 * 60, rel=0.04)
    np.testing.assert_array_equal(found[:, 4], clean[:, 4])
    with pytest.raises(ValueError, match="noise has 2 values, but there are 8 chains"):
        ee("bit-true", impairments={"noise": [0, 1]})


def test_a_bad_chain_that_sleeps_does_no_harm():
    faults, asleep = {"noise": [0, 9, *[0] * 6]}, {"settings": {"min_bits": 0}}
    with mock_device(receiver=BitTrueReceiver(Impairments(**faults))) as address:
        for bits, is_harmed in (([3, 0, *[3] * 6], False), ([0, *[3] * 7], True)):
            clean = ee("bit-true", bits, **asleep)
            for found in (
                ee("bit-true", bits, impairments=faults, **asleep),
                ee(address, bits, **asleep),
            ):
                assert found < 0.99 * clean if is_harmed else found == clean


def test_calibration_refuses_a_model_that_does_not_predict():
    config = SystemConfig(max_bits=3)
    assert calibrate("bit-true", config, impairments={"gain_error": 0.3}).adc_distortion
    with pytest.raises(DeviceError, match="One table of distortion cannot"):
        calibrate("bit-true", config, impairments={"dc_offset": 0.1})
    assert calibrate("bit-true", config.replace(avg_bits=1, n_users=2, snr_db=-20)).adc_distortion


def test_a_bursts_noise_is_numpys():
    ours, theirs = np.random.default_rng(1), np.random.default_rng(1)
    for count in (3, 300_000, 0, 2):
        expected = theirs.standard_normal(count, np.float32)
        np.testing.assert_array_equal(single_normals(ours, count), expected)
    assert ours.random() == theirs.random()
