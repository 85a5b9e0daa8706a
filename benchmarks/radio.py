"""Steps through the simulated radio, and how much of one is the receiver's own processing."""

import time
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.reporting import in_turns, print_table, seconds, spread
from jbqa_env.base.arrays import ComplexArray
from jbqa_env.hardware import RadioReceiver, SimulatedRadio
from jbqa_env.hardware.radio.tuning import Tuning


class _Timed(SimulatedRadio):
    spent, frame = 0.0, 0

    def exchange(self, samples: ComplexArray) -> ComplexArray:
        start = time.perf_counter()
        heard = super().exchange(samples)
        self.spent, self.frame = self.spent + time.perf_counter() - start, len(samples)
        return heard


def run() -> None:
    radio, parts = _Timed(), list[float]()
    plain, through = (
        gym.make("JBQA-v0", receiver=each) for each in ("bit-true", RadioReceiver(radio))
    )

    def step_time(env: gym.Env[Any, Any]) -> float:
        env.reset(seed=0)
        return seconds(lambda: env.step(env.action_space.sample()), 0.4)

    def radio_time() -> float:
        radio.spent, start = 0.0, time.perf_counter()
        result = step_time(through)
        parts.append(1 - radio.spent / (time.perf_counter() - start))
        return result

    times = in_turns({"plain": lambda: step_time(plain), "radio": radio_time})
    own = times["radio"] * np.array(parts[1:])
    rows = {
        "steps per second": spread(1 / times["radio"]),
        "JBQA's own part of a step": spread(parts[1:], ".0%"),
        "that part, ms": spread(1e3 * own),
        "that part, over a step through `bit-true`": spread(own / times["plain"]),
        "two loops at the default sample rate, ms": f"{2e3 * radio.frame / Tuning.sample_rate:.0f}",
    }
    print_table(["through the simulated radio", ""], rows.items())
