"""Ctrl-C is a KeyboardInterrupt wherever it lands, and never another error or a crash."""

import signal
import subprocess
import sys

import numpy as np
import pytest

from support import JBQA, random_channels, running

pytestmark = pytest.mark.posix

# In a process of its own, so that a crash is a failure and stray signals reach no other test.
SCRIPT = """
import signal

import gymnasium as gym
import numpy as np

from jbqa_env import open_source
from jbqa_oracle import solve

(problem,) = open_source(n_antennas=16, n_users=4, n_codewords=6, n_chains=3).problems(1)
env, envs = gym.make("JBQA-v0"), gym.make_vec("JBQA-v0", 64, workers=2)
actions = envs.action_space.sample()


def interrupt(*_):
    global armed
    if armed:
        armed = False
        raise KeyboardInterrupt


signal.signal(signal.SIGALRM, interrupt)
for work in (
    lambda: (env.reset(seed=0), env.step(actions[0]))[1][1],
    lambda: (envs.reset(seed=0), envs.step(actions), envs.step(actions))[2][0],
    lambda: solve(problem, "search", effort=0.1).ee,
    lambda: solve(problem, "fmp", starts=1).ee,
    lambda: solve(problem, "exact", max_nodes=200).ee,
):
    expected = work()
    for delay in np.random.default_rng(0).uniform(1e-4, 4e-3, 300):
        try:
            armed = True
            signal.setitimer(signal.ITIMER_REAL, delay)
            while armed:
                work()
        except KeyboardInterrupt:
            pass
        assert np.array_equal(work(), expected)
"""


def test_interrupts_anywhere_leave_results_as_they_were():
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=500
    )
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize(
    "flags",
    [
        "munich --method search --samples 1000000000",
        "munich --method exact --option max_nodes=1e8 --samples 2",
        "large.npy --method search --samples 2 --n-users 120 --n-codewords 120 --n-chains 80",
    ],
)
def test_long_work_shows_progress_and_stops(flags, workdir):
    np.save("large.npy", random_channels(2, 640, 120))
    command = [
        *JBQA,
        "solve",
        *flags.split(),
        *["--axes", "sample,antenna,user"] * ("large" in flags),
    ]
    with running(command, stderr=subprocess.PIPE, text=True) as process:
        assert next(
            line for line in process.stderr if line.startswith("Solving") and ": 0 of" not in line
        )
        process.send_signal(signal.SIGINT)
        assert process.wait(120) in (1, 130) and "Traceback" not in process.stderr.read()
