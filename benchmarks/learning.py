"""Stock algorithms from scratch, the rules that their features give away, and learning curves."""

import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from benchmarks.problem_sets import ProblemSet, fresh
from benchmarks.recipes import RECIPES
from benchmarks.reporting import FIGURES, print_table
from jbqa_env import Allocation, optimize_power
from jbqa_env.interface import ENV_IDS
from jbqa_env.interface.features import features
from jbqa_env.interface.kinds import ActionKind
from jbqa_env.kernels.features import FEATURES
from jbqa_env.system.chains import even_bits
from jbqa_oracle import solve_many
from tests.equations.features import shortlist

_CHANNELS = 500
_POINTS = 8
_SYSTEMS: dict[str, dict[str, Any]] = {
    "10 dB": {},
    "-10 dB": {"snr_db": -10},
    "Munich": {"channels": "munich"},
}


class Trial(NamedTuple):
    recipe: str = "PPO"
    observation: str = "features"
    reward: str = "relative"
    action: ActionKind = "scores"
    powers: str = "env"
    system: str = "10 dB"
    seeds: int = 1
    label: str | None = None  # in the plot


_TRIALS = (
    Trial(seeds=3, label="PPO, features"),
    Trial(observation="magnitudes", label="PPO, magnitudes"),
    Trial("PPO, 64 × 64", seeds=3),
    Trial("MaskablePPO", action="picks", label="MaskablePPO, features"),
    Trial("PPO, SB3's defaults"),
    Trial("SAC", label="SAC, features"),
    Trial(observation="gains", label="PPO, gains"),
    Trial(reward="objective"),
    Trial(action="indices"),
    Trial("SAC", powers="agent"),
    Trial(system="-10 dB"),
    Trial(system="Munich"),
)


def run() -> None:
    torch.set_num_threads(1)
    curves: dict[str, Any] = {}
    header = ["agent", "observes", "is paid", "acts with", "powers", "system", "minutes", "share"]
    print_table(header, (_row(trial, curves) for trial in _TRIALS))
    methods = "rhc", "mmsqe-ba", "leverage", "fmp", "best-action"
    levels = {
        m: [_known(s).share(solve_many(_known(s).problems, m)) for s in _SYSTEMS] for m in methods
    }
    print_table(
        ["no learning", *_SYSTEMS],
        [*([f"`{m}`", *map("{:.1%}".format, shares)] for m, shares in levels.items()), *_rules()],
    )
    drawn = {"rhc": "random", "leverage": "leverage", "fmp": "FMP", "best-action": "ceiling"}
    _plot(curves, {name: levels[m][0] for m, name in drawn.items()}, FIGURES / "learning.png")


@functools.cache
def _known(system: str) -> ProblemSet:
    return fresh(_CHANNELS, **_SYSTEMS[system])


def _row(trial: Trial, curves: dict[str, Any]) -> list[str]:
    runs = [_train(trial, seed) for seed in range(trial.seeds)]
    if trial.label:
        curves[trial.label] = np.array([curve for curve, _ in runs])
    shares = ", ".join(f"{curve[-1][1]:.1%}" for curve, _ in runs)
    return [*trial[:6], f"{runs[0][1] / 60:.1f}", shares]


def _train(trial: Trial, seed: int) -> tuple[list[tuple[int, float]], float]:
    """Shares along the way, and the seconds of training."""
    recipe, known, env_id = RECIPES[trial.recipe], _known(trial.system), ENV_IDS[trial.action]
    options = {"observation": trial.observation, "powers": trial.powers, **_SYSTEMS[trial.system]}
    model, env = (
        recipe.model(env_id, seed, reward=trial.reward, **options),
        gym.make(env_id, **options),
    )
    curve: list[tuple[int, float]] = []
    start = time.perf_counter()

    def score(*_: object) -> bool:
        nonlocal start
        if model.num_timesteps >= len(curve) * recipe.steps / _POINTS and len(curve) < _POINTS:
            paused = time.perf_counter()
            curve.append((model.num_timesteps, known.share(_play(model, env, known))))
            start += time.perf_counter() - paused
        return True

    # SB3 finishes a rollout that it has begun, so this stays within the recipe's steps.
    rollout = recipe.num_envs * getattr(model, "n_steps", 1)
    model.learn(recipe.steps // rollout * rollout, score if trial.label else None)
    seconds = time.perf_counter() - start
    return [*curve, (model.num_timesteps, known.share(_play(model, env, known)))], seconds


def _play(model: Any, env: gym.Env[Any, Any], known: ProblemSet) -> Iterator[Allocation]:
    for problem in known.problems:
        (observation, info), ended = env.reset(options={"problem": problem}), False
        while not ended:
            masks = {"action_masks": info["action_mask"]} if "action_mask" in info else {}
            action, _ = model.predict(observation, deterministic=True, **masks)
            observation, _, ended, _, info = env.step(action)
        yield Allocation(info["codewords"], info["bits"], info["powers"])


def _rules() -> Iterator[list[str]]:
    """The beams that are highest in one feature, or lowest if that is better; and the shortlist."""

    def share(system: str, merit: Callable[..., Any]) -> float:
        known = _known(system)
        config = known.problems[0].config
        choices = (np.argsort(-merit(p.gains, config))[: config.n_chains] for p in known.problems)
        pairs = zip(known.problems, choices, strict=True)
        return known.share(optimize_power(p, beams, even_bits(config)) for p, beams in pairs)

    def by_feature(index: int, sign: int) -> Callable[..., Any]:
        return lambda gains, config: sign * features(gains[None], config)[0, :, index]

    for i, name in enumerate(FEATURES):
        best = (max(share(system, by_feature(i, sign)) for sign in (1, -1)) for system in _SYSTEMS)
        yield [name, *map("{:.1%}".format, best)]
    yield [
        "the shortlist",
        *(f"{share(s, lambda *each: 1 * shortlist(*each)):.1%}" for s in _SYSTEMS),
    ]


def _plot(curves: dict[str, Any], levels: dict[str, float], path: Path) -> None:
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    for label, runs in curves.items():
        steps, shares = runs[0, :, 0] / 1e3, runs[..., 1]
        (line,) = axes.plot(steps, shares.mean(axis=0), marker=".", label=label)
        axes.fill_between(
            steps, shares.min(axis=0), shares.max(axis=0), color=line.get_color(), alpha=0.2
        )
    for name, level in levels.items():
        axes.axhline(level, color="gray", linestyle="--", linewidth=1)
        axes.annotate(name, (1.005, level), xycoords=("axes fraction", "data"), va="center")
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set(xlabel="thousand steps", ylabel="share of the best known", ylim=(0.83, 1.005))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)
