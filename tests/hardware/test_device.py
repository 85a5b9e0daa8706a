"""Real devices in other processes, and faulty ones in threads. All are on 127.0.0.1."""

import pickle
import signal
import subprocess
import threading
import time
from contextlib import closing, contextmanager

import gymnasium as gym
import numpy as np
import pytest
import zmq
from stable_baselines3 import PPO

from jbqa_env.hardware import (
    BitTrueReceiver,
    ChainSettings,
    DeviceError,
    Impairments,
    RemoteReceiver,
    check_receiver,
    wire,
)
from jbqa_env.hardware.server import DEFAULT_ADDRESS, answer
from support import ROOT, SMALL, device, random_channels, serving

SYSTEM_PYTHON = "/usr/bin/python3"


@pytest.fixture(scope="module")
def address():
    with device() as (_, bound):
        yield bound


@contextmanager
def mock_device(tamper=lambda reply: reply, receiver=None):
    receiver, stop = receiver or BitTrueReceiver(), threading.Event()

    def loop():
        while not stop.is_set():
            if socket.poll(20):
                socket.send(tamper(answer(receiver, socket.recv_multipart())))

    with zmq.Context.instance().socket(zmq.REP) as socket:
        socket.linger, port = 0, socket.bind_to_random_port("tcp://127.0.0.1")
        thread = threading.Thread(target=loop)
        thread.start()
        try:
            yield f"tcp://127.0.0.1:{port}"
        finally:
            stop.set()
            thread.join()


def make(receiver, timeout=5):
    return gym.make("JBQA-v0", receiver=receiver, receiver_options={"timeout": timeout}, **SMALL)


def reward(env):
    env.reset(seed=1)
    return env.step([0, 2, 4, 1, 2, 3])[1]


def failures(address, **options):
    return [rule for rule, failure in check_receiver(address, **options) if failure]


def test_the_same_seed_gives_the_same_reward(address):
    env = make(address)
    assert reward(env) == reward(pickle.loads(pickle.dumps(env))) == reward(make("bit-true"))
    with device("--backend", "rtl") as (_, other):
        assert reward(make(other)) == reward(env)


def test_sb3_trains_against_a_device(address):
    model = PPO("MlpPolicy", make(address), n_steps=32, batch_size=32, seed=0)
    before = model.policy.parameters_to_vector()
    assert (model.learn(64).policy.parameters_to_vector() != before).any()
    assert len(model.ep_info_buffer) == 64 and min(e["r"] for e in model.ep_info_buffer) > 0


def test_a_device_that_stalls_dies_and_restarts():
    with device() as (process, bound):
        env = make(bound, timeout=1)
        expected = reward(env)
        process.send_signal(signal.SIGSTOP)
        with pytest.raises(DeviceError, match="did not answer within 1 s"):
            reward(env)
    with pytest.raises(DeviceError, match="could not be reached within 1 s"):
        reward(env)
    with device(listen=bound):
        assert reward(env) == expected


def with_header(**changes):
    def tamper(reply):
        return (
            wire.HEADER.pack(*wire.read_header(reply)._replace(**changes))
            + reply[wire.HEADER.size :]
        )

    return tamper


@pytest.mark.parametrize(
    ("tamper", "message"),
    [
        (lambda reply: reply[:-8] if len(reply) > 99 else reply, "its header implies"),
        (
            lambda reply: reply[:-4] + np.float32("nan").tobytes() if len(reply) > 99 else reply,
            "NaN",
        ),
        (lambda reply: b"hello", "lacks the 32-byte header"),
        (with_header(request_id=1), "answered request 1"),
        (with_header(version=2), "version 2"),
        (with_header(watts=np.nan), "power of nan"),
        (with_header(status=4), "status 4"),
    ],
)
def test_bad_answers_raise_and_fail_conformance(tamper, message):
    with mock_device(tamper) as bound:
        with pytest.raises(DeviceError, match=message):
            reward(make(bound))
        assert failures(bound)


def test_a_late_answer_is_never_taken_for_the_next():
    gave_up = threading.Event()
    with mock_device(lambda reply: gave_up.wait(60) and reply) as bound:
        env = make(bound, timeout=1)
        with pytest.raises(DeviceError, match="did not answer"):
            reward(env)
        gave_up.set()
        assert reward(env) == reward(make("bit-true"))


def test_clients_keep_their_own_settings_and_long_blocks_are_split(address):
    samples = random_channels(300_000, 4) / 4
    choices = [ChainSettings(4, (0, 1), (2, 8), (3, 99)), ChainSettings(4, (3,), (5,), (20,))]
    clients, local = [RemoteReceiver(address, 60) for _ in choices], BitTrueReceiver()
    for client, settings in zip(clients, choices, strict=True):
        client.configure(settings)
    for client, settings in zip(clients, choices, strict=True):
        local.configure(settings)
        np.testing.assert_array_equal(client.process(samples), local.process(samples))


def test_the_server_outlives_malformed_requests(address):
    stream = np.random.default_rng(0)
    valid = wire.encode_request(1, ChainSettings(2, (1,), (3,), (4,)), random_channels(2, 2))
    with closing(RemoteReceiver(address)) as client:
        for junk in (b"", pickle.dumps([1]), valid[:20], valid + b"!", stream.bytes(99)):
            assert (
                wire.read_header(client.exchange(junk, time.monotonic() + 5)).status
                == wire.Status.MALFORMED
            )
        for place in range(len(valid)):
            mutant = valid[:place] + b"\xff" + valid[place + 1 :]
            assert (
                wire.read_header(client.exchange(mutant, time.monotonic() + 5)).status
                != wire.Status.DEVICE_FAULT
            )
        with pytest.raises(DeviceError, match="did not answer"):
            client.exchange(bytes(wire.MAX_MESSAGE_BYTES + 1), time.monotonic() + 1)
    with zmq.Context.instance().socket(zmq.DEALER) as socket:
        socket.connect(address)
        socket.send(b"no envelope")
        socket.send_multipart([b"", valid, valid])
        assert socket.poll(5000) and b"one frame" in socket.recv_multipart()[-1]
    assert failures(address) == []
    assert DEFAULT_ADDRESS.startswith("tcp://127.0.0.1:")


class OneSettingForAll(BitTrueReceiver):
    def configure(self, settings):
        bits, gains = ((values[0],) * len(values) for values in (settings.bits, settings.gains))
        return super().configure(ChainSettings(settings.n_ports, settings.ports, bits, gains))


class CrossedSwitches(BitTrueReceiver):
    def process(self, samples):
        return super().process(samples)[:, ::-1]


@pytest.mark.parametrize(
    ("receiver", "rule"),
    [
        (BitTrueReceiver(Impairments(stuck_bit=0)), "uses the 2^b mid-rise levels"),
        (BitTrueReceiver(Impairments(gain_error=0.2)), "applies the gain"),
        (OneSettingForAll(), "gives each chain its own bits and gain"),
        (CrossedSwitches(), "switches each chain to its port"),
    ],
)
def test_conformance_names_the_broken_rule(receiver, rule):
    with mock_device(receiver=receiver) as bound:
        assert failures(bound)[0] == rule


def test_the_gnu_radio_example_conforms():
    probe = subprocess.run(
        f"{SYSTEM_PYTHON} -c 'import gnuradio.gr, zmq'", shell=True, capture_output=True
    )
    if probe.returncode:
        pytest.skip("needs GNU Radio under the system's Python: apt install gnuradio")
    with serving([SYSTEM_PYTHON, ROOT / "examples/gnuradio_device.py", "tcp://127.0.0.1:0"]) as (
        _,
        bound,
    ):
        assert failures(bound, timeout=30) == []
        assert reward(make(bound, 30)) == pytest.approx(reward(make("bit-true")), rel=1e-3)
