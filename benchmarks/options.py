"""Stock PPO with centered bits and candidates, at low SNR and in tracking, over three seeds."""

from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from benchmarks.recipes import FOR_STOCK_RL, RECIPES
from benchmarks.reporting import print_table
from jbqa_agents import compare_trackers, sweep
from jbqa_env import Allocation, Problem, optimize_power
from jbqa_env.base.arrays import FloatArray
from jbqa_env.interface.candidates import list_candidates
from jbqa_env.interface.features import features
from jbqa_env.kernels.features import FEATURES

_SEEDS = range(3)


def run() -> None:
    torch.set_num_threads(1)
    at_low_snr()
    in_tracking()


def at_low_snr() -> None:
    recipe, options = RECIPES["PPO, centered"], FOR_STOCK_RL | {"candidates": 12, "snr_db": -10}
    runs = {
        f"PPO, seed {seed}": recipe.model("JBQA-Continuous-v0", seed, **options) for seed in _SEEDS
    }
    trained = {name: model.learn(recipe.steps) for name, model in runs.items()}
    trained |= {f"first candidates, {bits} bits": partial(_first, bits=bits) for bits in (3, 2)}
    result = sweep(
        {"snr_db": [-10]}, trained, solvers="search,leverage,rhc", samples=500, seed=4242
    )
    rows = (
        [line["method"], f"{line['share']:.1%} ± {line['share_ci95']:.1%}"]
        for line in result.summary()
    )
    print_table(["at -10 dB", "share of `search`"], rows)


def _first(problem: Problem, bits: int) -> Allocation:
    count = problem.config.n_chains
    (listed,) = list_candidates(features(problem.gains[None], problem.config), count, count)
    return optimize_power(problem, listed, [bits] * count)


class _WorthAndPower:
    """A rule on PPO's own observation, which ranks all candidates as the later ones are."""

    def __init__(self, **options: Any) -> None:
        env = gym.make("JBQA-Tracking-Continuous-v1", **options)
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self._count = options["candidates"]

    def predict(self, observation: FloatArray) -> tuple[FloatArray, None]:
        found = observation[: self._count * len(FEATURES)].reshape(self._count, -1)
        scores = np.tanh(0.1 * (found[:, 6] + 0.5 * found[:, 0]))
        return np.concatenate([scores, np.zeros(self._count)]), None


def in_tracking() -> None:
    recipe, options = RECIPES["PPO, tracking"], FOR_STOCK_RL | {"candidates": 16}
    trained = {
        f"PPO, seed {seed}": recipe.model("JBQA-Tracking-Continuous-v1", seed, **options).learn(
            recipe.steps
        )
        for seed in _SEEDS
    }
    trained["sum-rate gain plus power"] = _WorthAndPower(**options)
    report = compare_trackers(
        trained, rules="first-candidates,greedy,random", episodes=48, seed=500_000, power_csi="true"
    )
    estimates = (
        (name, report.share(name), report.lead(name, "first-candidates")) for name in report.plays
    )
    rows = (
        [name, *("{:.1%} ± {:.1%}".format(*each) for each in pair)] for name, *pair in estimates
    )
    print_table(["in tracking", "share of the genie", "lead over `first-candidates`"], rows)
