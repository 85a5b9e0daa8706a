"""One decision at a time on one thread, in CartPole steps of the same run."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import onnx
import onnxruntime
import torch
from gymnasium.utils.performance import benchmark_step
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from benchmarks.problem_sets import fresh
from benchmarks.reporting import FIGURES, in_turns, print_table, seconds, spread
from jbqa_agents import Policy, export_onnx, load_policy
from jbqa_agents.descent import torch_for_our_networks
from jbqa_datasets import generate
from jbqa_env import Problem, SystemConfig
from jbqa_env.interface.observations import encode
from jbqa_oracle import solve

_CHANNELS, _TIMED, _ROWS = 500, 50, 20_000
_SETTINGS: dict[str, list[dict[str, Any]]] = {
    "pretrained-small": [{"samples": 1}],
    "pretrained": [{"samples": n} for n in (1, 8, 16)] + [{"polish": p} for p in (0.5, 1, 2, 4)],
    "search": [{"effort": effort} for effort in (0.1, 0.15, 0.2, 0.3, 0.5, 0.75, 1)],
}
_LABELED = {"samples=1", "samples=8", "polish=1", "effort=0.1", "effort=0.3", "effort=1"}


def run() -> None:
    policy = load_policy("pretrained")
    with torch_for_our_networks():
        _share_against_time(policy)
        _runtimes(policy)


def _share_against_time(policy: Policy) -> None:
    known, cartpole, single = fresh(_CHANNELS), gym.make("CartPole-v1"), gym.make("JBQA-v0")
    methods: dict[str, Any] = {
        "pretrained-small": load_policy("pretrained-small").allocate,
        "pretrained": policy.allocate,
        "search": functools.partial(solve, method="search"),
    }
    deciders = {
        f"{name}, {key}={value}": functools.partial(methods[name], **{key: value})
        for name, settings in _SETTINGS.items()
        for options in settings
        for key, value in options.items()
    }
    shares = {name: known.share(map(decide, known.problems)) for name, decide in deciders.items()}

    trials: dict[str, Callable[[], float]] = {
        name: functools.partial(_seconds_each, decide, known.problems[:_TIMED])
        for name, decide in deciders.items()
    }
    trials["a decision in a single JBQA-v0"] = functools.partial(_seconds_per_step, single)
    trials["a dataset row labeled by rhc"] = _seconds_per_row
    # A round takes seconds, in which a shared machine drifts, so each trial has its own yardstick.
    # It comes first, since the disk may still be busy after a trial.
    turns: dict[str, Callable[[], float]] = {}
    for name, trial in trials.items():
        turns |= {f"step for {name}": functools.partial(_seconds_per_step, cartpole), name: trial}
    times = in_turns(turns, rounds=15)
    yardsticks = [times[f"step for {name}"] for name in trials]
    steps = {name: times[name] / step for name, step in zip(trials, yardsticks, strict=True)}
    print_table(
        ["one at a time", "share", "CartPole steps", "µs"],
        [
            [
                name,
                f"{shares[name]:.2%}" if name in shares else "",
                spread(steps[name], ".1f"),
                f"{1e6 * np.median(times[name]):,.0f}",
            ]
            for name in trials
        ],
    )
    print(f"\nA CartPole step took {spread(1e6 * np.array(yardsticks))} µs.")
    _plot({name: (1e6 * float(np.median(times[name])), share) for name, share in shares.items()})


def _seconds_per_step(env: gym.Env[Any, Any]) -> float:
    return 1 / benchmark_step(env, 0.2)  # type: ignore[arg-type]


def _seconds_each(decide: Callable[[Problem], object], problems: list[Problem]) -> float:
    return seconds(lambda: list(map(decide, problems)), 0.2) / len(problems)


def _seconds_per_row() -> float:
    """From drawing the channel to the finished file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.h5"
        took = seconds(lambda: generate(path, SystemConfig(), _ROWS, solvers="rhc", workers=1))
    return took / _ROWS


def _plot(points: dict[str, tuple[float, float]]) -> None:
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    for method, (shift, side) in {
        "pretrained": ((-4, 5), "right"),
        "search": ((5, -9), "left"),
        "pretrained-small": ((0, 6), "center"),
    }.items():
        own = {n: (x, 100 * y) for n, (x, y) in points.items() if n.startswith(f"{method},")}
        (line,) = axes.plot(*zip(*own.values(), strict=True), "o-", markersize=4, label=method)
        style: Any = {"ha": side, "fontsize": 8, "color": line.get_color()}
        for name, point in own.items():
            if (setting := name.split()[-1]) in _LABELED:
                axes.annotate(setting, point, shift, textcoords="offset points", **style)
    axes.set(xscale="log", xlabel="time for one decision (µs)")
    axes.set(ylabel="share of the best known EE (%)")
    axes.margins(0.16, 0.08)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.xaxis.set_minor_formatter("")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(FIGURES / "share-vs-time.png", dpi=100)


def _runtimes(policy: Policy) -> None:
    """The network alone, as the package runs it and as two other runtimes do."""
    config, options = policy.config, onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    observation = encode(fresh(1).problems[0].gains[None])
    with tempfile.TemporaryDirectory() as folder:
        whole, network = Path(folder) / "policy.onnx", Path(folder) / "network.onnx"
        export_onnx(policy, whole)
        onnx.utils.extract_model(whole, network, ["observation"], ["logits"])
        session = onnxruntime.InferenceSession(network, options)
    feed, tensor = {"observation": observation}, torch.tensor(observation)
    runtimes: dict[str, Callable[[], object]] = {
        "the package's kernels": lambda: policy.logits(observation, config),
        "ONNX Runtime": lambda: session.run(["logits"], feed),
        "torch": torch.inference_mode()(lambda: policy.network(tensor, config)),
    }
    times = in_turns({name: functools.partial(seconds, r, 0.3) for name, r in runtimes.items()})
    own = times["the package's kernels"]
    print_table(
        ["one pass of the network", "µs", "over the kernels"],
        [[name, spread(1e6 * took, ",.0f"), spread(took / own)] for name, took in times.items()],
    )
