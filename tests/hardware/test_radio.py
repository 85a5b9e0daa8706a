"""Radios: a simulated one, and the real driver libraries against stand-ins."""

import os
import re
import signal
import subprocess
import sys
import threading
import time
from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest

from hardware.stand_ins import soapy
from hardware.stand_ins.iiod import FakePluto
from jbqa_env import SystemConfig, evaluate, open_source
from jbqa_env.hardware import (
    BitTrueReceiver,
    ChainSettings,
    DeviceError,
    Link,
    RadioReceiver,
    SimulatedRadio,
    SoapyRadio,
    check_receiver,
    open_receiver,
    replay,
)
from jbqa_env.hardware.radio.soapy import _check_is_one
from jbqa_env.hardware.radio.waveform import LEVEL
from jbqa_env.hardware.server import answer, serve
from jbqa_env.hardware.wire import encode_request, read_header
from jbqa_oracle import solve_many
from support import run_example

CONFIG = SystemConfig(quantizer="uniform")


def measured(receiver, config=CONFIG, count=3, **options):
    """The mean EE that `search` predicts, and that is measured."""
    problems, link = open_source(config).problems(count, seed=3), Link(receiver, config, **options)
    try:
        solutions = solve_many(problems, "search")
        found = [
            link.measure(p, s.allocation, np.random.default_rng(0)).ee
            for p, s in zip(problems, solutions, strict=True)
        ]
    finally:
        link.close()
    return np.mean([solution.ee for solution in solutions]), np.mean(found)


@pytest.fixture(scope="module")
def bit_true():
    return measured("bit-true")[1]


@pytest.mark.parametrize(
    "path",
    [
        dict(),
        dict(delay=0.5, frequency_offset=0, phase=3),
        dict(delay=12345.25, frequency_offset=-0.03, dc_offset=0.1),
        dict(delay=-7.8, frequency_offset=0.08, gain_db=-25, noise=1e-5),
        dict(cutoff=0.27, gain_db=2),
        dict(max_samples=2048, frequency_offset=1e-3),
        dict(max_samples=20_000),
    ],
    ids=str,
)
def test_a_clean_radio_measures_what_bit_true_does(bit_true, path):
    assert measured(RadioReceiver(SimulatedRadio(**path)))[1] == pytest.approx(bit_true, rel=0.005)


class Shifted(SimulatedRadio):
    def exchange(self, samples):
        return np.tile(np.roll(samples, self.shift), 2)


def test_a_capture_may_begin_anywhere():
    receiver, plain = RadioReceiver(radio := Shifted()), BitTrueReceiver()
    signal = np.random.default_rng(0).uniform(-0.5, 0.5, (50, 2)).view(complex)
    for each in (receiver, plain):
        each.configure(ChainSettings(1, (0,), (8,), (100.0,)))
    for radio.shift in [*range(-150, 150, 7), -64, -65, -63, *range(2100, 2300, 13)]:
        assert np.abs(receiver.process(signal) - plain.process(signal)).max() <= 1


@pytest.mark.parametrize("snr_db", [25, 15, 8])
def test_noise_lowers_the_efficiency_as_theory_says(snr_db):
    # The signal has half of the band, so that much of the noise is in it.
    noise = LEVEL * np.sqrt(2) * 10 ** (-snr_db / 20)
    radio = SimulatedRadio(noise=noise, gain_db=0, cutoff=100)
    problems = open_source(CONFIG).problems(4, seed=3)
    link, ratios = Link(RadioReceiver(radio), CONFIG), []
    beta = 1 - (1 - CONFIG.distortion(np.arange(1, 9))) / (1 + 10 ** (-snr_db / 10))
    noisy = open_source(adc_distortion=beta).problems(4, seed=3)
    for problem, twin, solution in zip(
        problems, noisy, solve_many(problems, "search"), strict=True
    ):
        found = link.measure(problem, solution.allocation, np.random.default_rng(0))
        ratios.append(found.ee / evaluate(twin, solution.allocation).ee)
    assert np.mean(ratios) == pytest.approx(1, abs=0.03)


class Faulty(SimulatedRadio):
    def __init__(self, fault):
        super().__init__()
        self.fault, self.released = fault, threading.Event()

    def exchange(self, samples):
        return self.fault(self, super().exchange(samples))

    def close(self):
        super().close()
        self.released.set()


def throw(error):
    raise error


def dropping(where, count):
    def drop(radio, heard):
        start = int(where * len(heard))
        return np.concatenate([heard[:start], heard[start + count :], heard[-count:]])

    return drop


FAULTS = {
    "no preamble": lambda radio, heard: (
        1e-3 * np.random.default_rng(0).standard_normal(2 * len(heard)).view(complex)
    ),
    "no preamble|cable": lambda radio, heard: 0 * heard,
    "clips": lambda radio, heard: (5 * heard).view(float).clip(-1, 1).view(complex),
    "clips|.": lambda radio, heard: heard.view(float).clip(-0.2, 0.2).view(complex),
    "clips|..": lambda radio, heard: np.convolve(
        (5 * heard).view(float).clip(-1, 1).view(complex), [0.1, 0.4, 0.2, -0.1], "same"
    ),
    "30 dB weaker": lambda radio, heard: heard * 10**-1.5,
    "too weak": lambda radio, heard: 1e-3 * heard,
    "too weak, at an SNR": lambda radio, heard: (
        heard + 0.17 * np.random.default_rng(0).standard_normal(2 * len(heard)).view(complex)
    ),
    "lost samples": dropping(0.5, 1),
    "lost samples:": dropping(0.1, 2256),
    "lost samples.": dropping(0.9, 300),
    "lost samples: it returned": lambda radio, heard: heard[:-1],
    "NaN": lambda radio, heard: heard * np.nan,
    "hangs": lambda radio, heard: radio.released.wait(60),
    "gone away": lambda radio, heard: throw(BrokenPipeError("unplugged")),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_is_named_pays_nothing_and_stops_the_transmitter(cause, tmp_path):
    radio = Faulty(lambda radio, heard: heard)
    receiver = RadioReceiver(radio, timeout=1 if cause == "hangs" else 30)
    env = gym.make(
        "JBQA-v0", config=CONFIG, receiver=receiver, receiver_options={"record": tmp_path / "run"}
    )
    env.reset(seed=0)
    reward = env.step(action := np.array([*range(8), *[2] * 8]))[1]
    radio.fault = FAULTS[cause]
    with pytest.raises(DeviceError, match=cause.partition("|.")[0]):
        env.step(action)
    assert not radio.is_transmitting
    assert [score.objective for score in replay(tmp_path / "run")] == [pytest.approx(reward)]


class Stale(SimulatedRadio):
    def exchange(self, samples):
        played, self.last = getattr(self, "last", samples), samples
        return super().exchange(played)


def test_a_stale_buffer_pays_nothing():
    link = Link(RadioReceiver(Stale()), CONFIG)
    assert link.measure(*first_case()).ee > 0
    with pytest.raises(DeviceError, match="earlier frame"):
        link.measure(*first_case())


def test_a_late_echo_and_phase_noise_are_no_faults(bit_true):
    def disturb(radio, heard):
        drift = 1e-3 * np.random.default_rng(0).standard_normal(len(heard)).cumsum()
        return (heard + 0.1 * np.roll(heard, 60)) * np.exp(1j * drift)

    assert measured(RadioReceiver(Faulty(disturb)))[1] == pytest.approx(bit_true, rel=0.015)


@pytest.mark.parametrize(("gain_db", "count"), [(-3, 0), (-40, 1)])
def test_a_low_snr_is_reported_once(gain_db, count, caplog):
    measured(RadioReceiver(SimulatedRadio(gain_db=gain_db)))
    assert caplog.text.count("SNR is only") == count


def test_close_stops_the_transmitter_and_a_recording_replays_through_a_radio(tmp_path):
    radio = SimulatedRadio()
    with gym.make(
        "JBQA-v0",
        config=CONFIG,
        receiver=RadioReceiver(radio),
        receiver_options={"record": tmp_path / "run"},
    ) as env:
        env.reset(seed=0)
        reward = env.step(np.array([*range(8), *[2] * 8]))[1]
        assert radio.is_transmitting
    assert not radio.is_transmitting
    assert replay(tmp_path / "run", "simulated-radio?delay=3")[0].ee == pytest.approx(
        reward, rel=0.01
    )


@pytest.mark.posix
def test_ctrl_c_stops_the_transmitter():
    def interrupt(radio, heard):
        os.kill(os.getpid(), signal.SIGINT)
        radio.released.wait(60)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job has none.
    try:
        with pytest.raises(KeyboardInterrupt):
            Link(RadioReceiver(radio := Faulty(interrupt)), CONFIG).measure(*first_case())
    finally:
        signal.signal(signal.SIGINT, before)
    assert not radio.is_transmitting


def first_case():
    (problem,) = problems = open_source(CONFIG).problems(1, seed=0)
    return problem, solve_many(problems, "leverage")[0].allocation, np.random.default_rng(0)


def test_a_program_that_ends_without_close_stops_the_transmitter():
    script = """
from jbqa_env.hardware import RadioReceiver, SimulatedRadio
radio = SimulatedRadio()
radio.close = lambda: print("stopped")
receiver = RadioReceiver(radio)
raise KeyboardInterrupt
"""
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True).stdout.strip()
        == b"stopped"
    )


def test_a_radio_conforms_and_is_served():
    assert [finding.failure for finding in check_receiver("simulated-radio")] == [None] * 10
    request = encode_request(
        1, ChainSettings(1, (0,), (4,), (8.0,)), np.full((9, 1), 0.3, np.complex64)
    )
    statuses = [
        read_header(answer(open_receiver(name), [request])).status
        for name in ("simulated-radio", "simulated-radio?gain_db=-200")
    ]
    assert statuses[0] == 0 != statuses[1]


@pytest.mark.parametrize(
    "address", ["iio:", "iio:ip:", "iio:ip::30431", "iio:usb:", "soapy:", "soapy:serial=1"]
)
def test_an_address_that_would_scan_is_refused(address):
    with pytest.raises(ValueError, match="scan"):
        open_receiver(address)


@pytest.mark.parametrize(
    ("address", "module"), [("iio:usb:1.2", "adi"), ("soapy:driver=x", "SoapySDR")]
)
def test_a_missing_library_says_how_to_install_it(address, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match="apt install"):
        open_receiver(address)


def soon(condition):
    return any(condition() or time.sleep(0.02) for _ in range(500))


def test_pyadi_iio(bit_true):
    with FakePluto(delay=17.3, frequency_offset=1e-3, dds=True) as pluto:
        assert measured(f"iio:{pluto.uri}", timeout=30)[1] == pytest.approx(bit_true, rel=0.01)
        assert soon(lambda: not (pluto.is_transmitting or pluto.connections))
        assert pluto.attributes["tx_gain"] == -89.75
        assert max(v for name, v in pluto.writes if name == "tx_gain") == -40


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (dict(path_loss_db=200), "no preamble"),
        (dict(path_loss_db=0), "clips"),
        (dict(fault="drops"), "lost samples"),
        (dict(fault="hang"), "hangs|gone away"),
        (dict(fault="gone"), "gone away"),
    ],
    ids=str,
)
def test_pyadi_iio_faults(change, cause):
    with FakePluto() as pluto:
        link = Link(f"iio:{pluto.uri}", CONFIG, timeout=3)
        assert link.measure(*first_case()).ee > 0
        for name, value in change.items():
            setattr(pluto, name, value)
        with pytest.raises(DeviceError, match=cause):
            link.measure(*first_case())
        assert soon(lambda: not pluto.is_transmitting)


def check_burst(receiver, length=256):
    """Eight chains of samples come back as `bit-true` gives them, within a step."""
    plain = BitTrueReceiver()
    signal = np.random.default_rng(0).normal(0, 0.1, (length, 16)).view(complex)
    for each in (receiver, plain):
        each.configure(ChainSettings(8, tuple(range(8)), (4,) * 8, (16.0,) * 8))
    assert np.abs((receiver.process(signal) - plain.process(signal)).ravel().view("f")).max() <= 1


@pytest.mark.parametrize("oscillator", ["tx_lo_powerdown", "rx_lo_powerdown"])
def test_an_oscillator_that_was_left_off_is_turned_on(oscillator):
    with FakePluto() as pluto, closing(open_receiver(f"iio:{pluto.uri}", 30)) as receiver:
        pluto.attributes[oscillator] = 1
        check_burst(receiver)
        assert not pluto.is_transmitting and pluto.attributes["tx_gain"] == -89.75


def test_frames_are_short_enough_for_a_slow_rate():
    with FakePluto() as pluto:
        with closing(open_receiver(f"iio:{pluto.uri}?sample_rate=600e3")) as receiver:
            check_burst(receiver, 13_000)
        with pytest.raises(ValueError, match="no capture fits in 0.5 s.* timeout=1 "):
            open_receiver(f"iio:{pluto.uri}?sample_rate=600e3", 0.5)


@pytest.mark.parametrize(
    ("ignored", "query", "cause"),
    [
        ("tx_lo", "", "TX was asked for frequency=9.15e.08, but reports 2.45e.09"),
        ("rx_lo", "", "RX was asked for frequency"),
        ("sample_rate", "", "sample_rate=2e.06, but reports 3.072e.07"),
        ("rx_gain", "", "rx_gain=40, but reports 71"),
        ("tx_gain", "", "tx_gain=-40, but reports -10"),
        (None, "?tx_gain=-100", "tx_gain from -89.75 to 0 dB"),
        (None, "?frequency=28e9", "refuses frequency=2.8e.10"),
    ],
)
def test_a_pluto_that_is_not_tuned_as_asked_sends_nothing(ignored, query, cause):
    with FakePluto() as pluto:
        pluto.ignored = {ignored}
        pluto._play = lambda data: pytest.fail("It transmitted.")
        with pytest.raises(DeviceError, match=cause) as kept:
            check_burst(open_receiver(f"iio:{pluto.uri}{query}", 30))
        assert soon(lambda: not pluto.connections), f"{kept.value!r} holds the connection."


def test_a_read_that_times_out_does_not_crash_the_process():
    with FakePluto(fault="starved") as pluto:
        script = f"import jbqa_env.hardware as h; h.calibrate('iio:{pluto.uri}', timeout=30)"
        ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
        assert ended.returncode == 1 and "DeviceError: The radio failed" in ended.stderr
        assert pluto.attributes["tx_gain"] == -89.75


def test_a_pluto_that_is_lost_while_it_transmits_gets_a_warning(caplog):
    with FakePluto() as pluto:
        pluto._receive = lambda: setattr(pluto, "fault", "gone") or b""
        with pytest.raises(DeviceError, match="gone away"):
            check_burst(open_receiver(f"iio:{pluto.uri}", 30))
    assert "Unplug it" in caplog.text


def test_the_commands_pass_their_timeout_on(jbqa):
    jbqa("generate d.h5 --samples 1 --solvers rhc --quantizer uniform")
    radio = "iio:usb:1.2?sample_rate=600e3"  # It is refused before anything is opened.
    for line in ("evaluate d.h5 --solvers rhc --receiver", "device --backend"):
        assert re.search("in 0.25 s.* --timeout 1 ", jbqa(f"{line} {radio} --timeout 0.25", 2))
    assert "in 0.25 s" in jbqa(f"track --rules hold --receiver {radio} --timeout 0.25", 2)


def test_a_served_radio_is_open_before_the_first_request():
    radio = SimulatedRadio()
    radio.open = lambda: throw(DeviceError("It is absent."))
    with pytest.raises(DeviceError, match="absent"):
        serve(RadioReceiver(radio), "tcp://127.0.0.1:0", lambda address: pytest.fail("It serves."))


@pytest.fixture(scope="module")
def loopback(tmp_path_factory):
    variables, path = soapy.build(folder := tmp_path_factory.mktemp("soapy"))
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(path)
        for name, value in variables.items():
            patch.setenv(name, value)
        yield f"soapy:driver=jbqa_loopback,state={folder / 'state'}", folder / "state"


def test_the_example_of_soapysdr(loopback):
    run_example(SoapyRadio)


def test_soapysdr(bit_true, loopback):
    address, state = loopback
    found = measured(f"{address},delay=5.6,frequency_offset=-0.002", timeout=30)[1]
    assert found == pytest.approx(bit_true, rel=0.01)
    assert state.exists() and not soapy.is_transmitting(state)


def test_soapysdr_is_silent_between_captures_and_keeps_its_streams(loopback):
    address, state = loopback
    with closing(open_receiver(f"{address},serial=001?sample_rate=250e3", 30)) as receiver:
        for _ in range(2):
            check_burst(receiver)
            assert not soapy.is_transmitting(state)
        device = receiver.radio._device
        assert device.readSetting("streams") == "2"
        assert int(device.readSetting("longest_write")) <= 250e3 / 50


def test_opening_a_radio_has_its_own_time(loopback):
    with closing(open_receiver(f"{loopback[0]},opening=1.2", timeout=1)) as receiver:
        receiver.open()
    radio = Faulty(None)
    radio.open = radio.released.wait
    with pytest.raises(DeviceError, match="did not open within 0.12 s"):
        check_burst(RadioReceiver(radio, timeout=0.01))


def test_a_gain_that_is_rounded_gets_one_warning(loopback, caplog):
    with closing(open_receiver(f"{loopback[0]},gain_step=3?rx_gain=42", 30)) as receiver:
        check_burst(receiver), check_burst(receiver)
    assert len(caplog.messages) == 1 and "tx_gain=-40, but reports -42" in caplog.text


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (",radios=2", "matches 2 radios.*serial=1.*serial=2"),
        (",radios=2,serial=2", "matches 2 radios"),
        (",serial=2", "no device .* found only .*serial=1"),
        (",radios=0", "no device"),
    ],
)
def test_no_radio_is_guessed(loopback, tmp_path, args, cause):
    with pytest.raises(DeviceError, match=cause):
        check_burst(open_receiver(f"soapy:driver=jbqa_loopback,state={tmp_path / 'made'}{args}"))
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        ("path_loss_db=200", "no preamble"),
        ("path_loss_db=0", "clips"),
        ("duplex=half", "full duplex"),
        ("?frequency=28e9", "frequency=2.8e.10, but reports 6e.09"),
        ("?sample_rate=1e8", "sample_rate=1e.08, but reports 6.144e.07"),
        ("tx_rate=2000500", "TX has a sample rate of 2000500 Hz, and its RX of 2000000"),
        ("?tx_gain=-100", "tx_gain from -89 to 0 dB"),
        ("?rx_gain=80", "rx_gain from 0 to 73 dB"),
        ("gain_step=30", "rx_gain=40, but reports 30"),
        ("fault=drops,fault_after=150000", "lost samples"),
        ("fault=overflow,fault_after=150000", "lost samples"),
        ("fault=hang,fault_after=1000", "hangs"),
    ],
)
def test_soapysdr_faults(loopback, args, cause):
    address, state = loopback
    with pytest.raises(DeviceError, match=cause):
        Link(f"{address},{args}", CONFIG, timeout=3).measure(*first_case())
    assert soon(lambda: not soapy.is_transmitting(state))


def test_an_overflow_after_old_samples_is_no_fault(loopback):
    with closing(open_receiver(f"{loopback[0]},fault=backlog,fault_after=60000", 30)) as receiver:
        check_burst(receiver)
        assert receiver.radio._device.readSetting("fault") == "none"


def test_a_pluto_is_known_by_its_address():
    listed = [{"driver": "plutosdr", "uri": "ip:left"}, {"driver": "plutosdr", "hostname": "left"}]
    _check_is_one("driver=plutosdr,hostname=left", listed)
    with pytest.raises(DeviceError, match="no device .*right.* found only"):
        _check_is_one("driver=plutosdr,hostname=right", listed)
    with pytest.raises(DeviceError, match="serial cannot be checked"):
        _check_is_one("driver=plutosdr,serial=1", listed)


def test_a_soapysdr_radio_that_goes_away(loopback):
    with pytest.raises(DeviceError, match="gone away"):
        check_burst(open_receiver(f"{loopback[0]},fault=gone,fault_after=1000", 30))


def test_a_driver_that_ignores_its_timeout_is_left_behind_with_a_warning(loopback):
    address = f"{loopback[0]},fault=stuck,fault_after=1000"
    script = f"import jbqa_env.hardware as h; h.calibrate({address!r}, timeout=2)"
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    ended = subprocess.run(
        [sys.executable, "-c", script], env=variables, capture_output=True, text=True, timeout=120
    )
    assert "NoAnswerError: The radio hangs" in ended.stderr and "Unplug it" in ended.stderr
    assert ended.returncode == 1
