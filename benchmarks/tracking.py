"""The pretrained tracker and the rules, on episodes that none was tuned on."""

from typing import Any

import gymnasium as gym
import torch
from PIL import Image

from benchmarks.reporting import FIGURES, print_table
from jbqa_agents import TrackingReport, compare_trackers, load_policy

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


def run() -> None:
    torch.set_num_threads(1)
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
    animate()


def animate() -> None:
    env = gym.make("JBQA-Tracking-v0", render_mode="rgb_array")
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


def _percent(estimate: tuple[float, float]) -> str:
    return "{:.1f} ± {:.1f}".format(*(100 * value for value in estimate))
