"""The process that `release` times. It uses only what every release has.

It prints each workload's results as JSON, and then the seconds of each one that it is asked for.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from jbqa_agents import load_policy
from jbqa_agents.storage import BUNDLED
from jbqa_env import evaluate, open_source
from jbqa_oracle import solve

Workload = Callable[[], list[float]]


def _steps(env_id: str, **options: Any) -> Workload:
    envs = gym.make_vec(env_id, 256, autoreset_mode="SameStep", workers=1, **options)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    actions = envs.action_space.sample()
    return lambda: list(envs.step(actions)[1].tolist())


def _single() -> Workload:
    env, action = gym.make("JBQA-v0"), np.array([*range(8), *[2] * 8])
    env.reset(seed=0)
    return lambda: [float(env.step(action)[1]) for _ in range(16) if env.reset()]


def _workloads() -> dict[str, Workload]:
    cases, policy = open_source().problems(16, seed=5), load_policy("pretrained")
    quickest = load_policy("pretrained-small") if "pretrained-small" in BUNDLED else policy
    crowds = open_source(n_users=120).problems(1, seed=5)
    return {
        "16 decisions in a single env": _single(),
        "a step of 256 envs": _steps("JBQA-v0"),
        "the same with features": _steps("JBQA-v0", observation="features", reward="relative"),
        "a step of 256 tracking envs": _steps("JBQA-Tracking-v1"),
        "16 by `search`": lambda: [solve(case, "search").ee for case in cases],
        "4 by `fmp`": lambda: [solve(case, "fmp").ee for case in cases[:4]],
        "16 by `rhc`": lambda: [solve(case, "rhc").ee for case in cases],
        "16 by the policy": lambda: [evaluate(c, policy.allocate(c, 8)).ee for c in cases],
        "16 single passes of it": lambda: [policy.allocate(c).powers[0] for c in cases],
        "the same of the quickest policy": lambda: [quickest.allocate(c).powers[0] for c in cases],
        "`search` with 120 users": lambda: [solve(case, "search").ee for case in crowds],
    }


if __name__ == "__main__":
    workloads = _workloads()
    print(json.dumps({name: work() for name, work in workloads.items()}), flush=True)
    for line in sys.stdin:
        start, calls = time.perf_counter(), 0
        while time.perf_counter() - start < 0.15:
            workloads[line.strip()]()
            calls += 1
        print((time.perf_counter() - start) / calls, flush=True)
