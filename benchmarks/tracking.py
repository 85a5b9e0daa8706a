"""The pretrained tracker and the rules, on episodes that none was tuned on."""

import functools
from typing import Any

import gymnasium as gym
import torch
from PIL import Image

import jbqa_agents
from benchmarks.reporting import FIGURES, print_table
from jbqa_agents import TrackingReport, load_policy
from jbqa_oracle.runner.intervals import half_interval

_SEED = 500_000
_EPISODES, _FEWER_EPISODES = 200, 16
_CONDITIONS: dict[str, dict[str, Any]] = {
    "1 m/s": {"speed": 1},
    "5 m/s": {"speed": 5},
    "20 m/s": {"speed": 20},
    "-5 dB": {"snr_db": -5},
    "blockage": {"blockage_rate": 1},
    "Munich": {"channels": "munich-routes"},
}
# The margins of the rules and the tracker were tuned on the seeds from 1000 to 1039.
_COST_SEED, _COST_EPISODES, _FEWER_COST_EPISODES = 0, 48, 8
_COST_CONDITIONS: dict[str, dict[str, Any]] = {
    "`switch_time=0.05`": {"switch_time": 0.05},
    "`switch_time=1`": {"switch_time": 1},
    "1 m/s": {"switch_time": 0.3, "speed": 1},
    "`min_bits=0`": {"switch_time": 0.3, "min_bits": 0},
}

# As in the suite's tasks, power control is given the true gains.
compare_trackers = functools.partial(jbqa_agents.compare_trackers, power_csi="true")


def run() -> None:
    torch.set_num_threads(1)
    without_a_cost()
    with_a_cost()
    with_other_costs()
    animate()


def without_a_cost() -> None:
    policies = {"tracker": load_policy("pretrained-tracker")}
    report = compare_trackers(policies, episodes=_EPISODES, seed=_SEED)
    print_table(
        ["", "EE", "share", "the tracker's lead", "ms"],
        [
            [
                name,
                f"{plays.ee.mean():.2f}",
                _percent(report.share(name)),
                _lead(report, name),
                f"{1e3 * plays.seconds:.1f}",
            ]
            for name, plays in report.plays.items()
        ],
    )
    reports = (
        (label, compare_trackers(policies, episodes=_FEWER_EPISODES, seed=_SEED, **options))
        for label, options in _CONDITIONS.items()
    )
    names = [name for name in report.plays if name != "genie"]
    print_table(
        ["", *names],
        ([label, *(_percent(each.share(n)) for n in names)] for label, each in reports),
    )


def with_a_cost() -> None:
    report = compare_trackers(
        {"tracker": "pretrained-tracker"},
        episodes=_COST_EPISODES,
        seed=_COST_SEED,
        workers=1,
        switch_time=0.3,
    )
    genie = report.plays["genie"].objective.mean(axis=1)
    print_table(
        ["", "EE", "share", "over hold", "the tracker's lead", "episodes above the genie", "ms"],
        [
            [
                name,
                f"{plays.ee.mean():.2f}",
                _percent(report.share(name)),
                _over_hold(report, name),
                _lead(report, name),
                (plays.objective.mean(axis=1) > genie).sum(),
                f"{1e3 * plays.seconds:.1f}",
            ]
            for name, plays in report.plays.items()
        ],
    )


def with_other_costs() -> None:
    policies, rows = {"tracker": load_policy("pretrained-tracker")}, []
    for label, options in _COST_CONDITIONS.items():
        report = compare_trackers(
            policies,
            rules="planner,hold",
            episodes=_FEWER_COST_EPISODES,
            seed=_COST_SEED,
            workers=1,
            **options,
        )
        shares = (_percent(report.share(name)) for name in ("tracker", "planner", "hold"))
        milliseconds = f"{1e3 * report.plays['genie'].seconds:.0f}"
        rows.append([label, *shares, _lead(report, "planner"), milliseconds])
    print_table(["", "tracker", "planner", "hold", "lead over planner", "the genie's ms"], rows)


def animate() -> None:
    env = gym.make("JBQA-Tracking-v1", render_mode="rgb_array")
    tracker, (observation, _), state = (
        load_policy("pretrained-tracker", env),
        env.reset(seed=1),
        None,
    )
    frames = []
    for step in range(1, 101):
        action, state = tracker.predict(observation, state)
        observation = env.step(action)[0]
        if step % 3 == 1:
            picture: Any = env.render()
            frames.append(Image.fromarray(picture))
    palette = frames[-1].quantize(96)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    durations = [150] * len(rest) + [2500]
    first.save(
        FIGURES / "tracking.gif", save_all=True, append_images=rest, duration=durations, loop=0
    )


def _lead(report: TrackingReport, name: str) -> str:
    return "" if name == "tracker" else _percent(report.lead("tracker", name))


def _over_hold(report: TrackingReport, name: str) -> str:
    """The ratio of the means, with an interval that is paired by episode."""
    own, hold = (report.plays[each].objective.mean(axis=1) for each in (name, "hold"))
    ratio = own.mean() / hold.mean()
    return f"{ratio:.3f} ± {half_interval(own - ratio * hold) / hold.mean():.3f}"


def _percent(estimate: tuple[float, float]) -> str:
    return "{:.1f} ± {:.1f}".format(*(100 * value for value in estimate))
