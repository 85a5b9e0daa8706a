"""RL from scratch at 10 dB, on the reference set: the equivariant network and a stock MLP."""

import tempfile
import time
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from benchmarks.problem_sets import reference
from benchmarks.reporting import print_table
from jbqa_agents import JBQAVecEnv, train_rl
from jbqa_env import Allocation, Problem
from jbqa_oracle import solve_many

_MLP_STEPS = 500_000


def run() -> None:
    print_table(["agent", "steps", "seed", "minutes", "share"], _rows())


def _rows() -> Iterator[list[object]]:
    known = reference("snr10")
    yield [
        "random beams (`rhc`)",
        "",
        "",
        "",
        f"{known.share(solve_many(known.problems, 'rhc')):.1%}",
    ]
    for algo, seeds in (("maskable-ppo", 3), ("ppo", 1)):
        for seed in range(seeds):
            with tempfile.TemporaryDirectory() as folder:
                start = time.perf_counter()
                policy = train_rl(algo, folder, seed=seed)
            minutes, share = (
                _minutes_since(start),
                known.share(map(policy.allocate, known.problems)),
            )
            yield [f"`{algo}`", f"{policy.training['steps']:,}", seed, minutes, f"{share:.1%}"]
    for seed in range(3):
        start = time.perf_counter()
        env = VecNormalize(JBQAVecEnv("JBQA-v0", 256), norm_obs=False)
        model = PPO("MlpPolicy", env, n_steps=8, batch_size=256, seed=seed).learn(_MLP_STEPS)
        minutes, share = _minutes_since(start), known.share(_play(model, p) for p in known.problems)
        yield ["stock PPO, `MlpPolicy`", f"{_MLP_STEPS:,}", seed, minutes, f"{share:.1%}"]


def _minutes_since(start: float) -> str:
    return f"{(time.perf_counter() - start) / 60:.1f}"


def _play(model: Any, problem: Problem) -> Allocation:
    env = gym.make("JBQA-v0")
    observation, _ = env.reset(options={"problem": problem})
    info = env.step(model.predict(observation, deterministic=True)[0])[-1]
    return Allocation(info["codewords"], info["bits"], info["powers"])
