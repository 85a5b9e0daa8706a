import functools
from pathlib import Path
from typing import Annotated, Any

import typer

from jbqa_cli import options
from jbqa_cli.terminal import progress_bar
from jbqa_env.base.checks import one_of
from jbqa_env.system.config import FIELDS

_IMITATION, _RL = "Imitation", "Reinforcement learning"
_ALGORITHMS = ("imitation", "reward", "ppo", "maskable-ppo", "trust", "tracker", "traffic")


def _count(meaning: str, panel: str | None = None) -> Any:
    return typer.Option(min=0, help=meaning, rich_help_panel=panel)


@options.with_tracking_flags
@options.with_receiver_flags
def train(
    out: Annotated[Path, typer.Option(help="The folder for the policy and its learning curve.")],
    data: Annotated[list[Path] | None, typer.Argument(help="Datasets to imitate.")] = None,
    algo: Annotated[
        str,
        typer.Option(help="One of imitation, reward, ppo, maskable-ppo, trust, tracker, traffic."),
    ] = "imitation",
    init: Annotated[
        str | None, typer.Option(help="Start from a policy's folder, or pretrained.")
    ] = None,
    seed: options.Seed = 0,
    device: Annotated[str, typer.Option(help="A torch device, such as cuda, or auto.")] = "cpu",
    learning_rate: Annotated[
        float | None,
        typer.Option(
            help="Highest learning rate. Default: 0.003; reward 0.0007; PPO 0.001; tracker 0.005."
        ),
    ] = None,
    batch_size: Annotated[
        int | None, _count("Size of a batch. Default: 64; reward 32; PPO 128; tracker 8.")
    ] = None,
    width: Annotated[int | None, _count("Width of a new network. Default: 48; tracker 24.")] = None,
    rounds: Annotated[
        int | None,
        _count("Rounds of a new network. With reward, it may deepen --init. Default: 2."),
    ] = None,
    epochs: Annotated[int | None, _count("Passes over the data. Default: 10.", _IMITATION)] = None,
    steps: Annotated[
        int | None, _count("Environment steps. Default: 100000; reward 2000000; trust 16000.", _RL)
    ] = None,
    num_envs: Annotated[int | None, _count("Environments. Default: 256; tracker 64.", _RL)] = None,
    versatile: Annotated[
        bool,
        typer.Option("--versatile", help="With reward: vary the objective and the receiver too."),
    ] = False,
    starts_powers: Annotated[
        bool, typer.Option("--starts-powers", help="With reward: learn to propose the powers too.")
    ] = False,
    channels: options.Channels = None,
    key: options.Key = None,
    axes: options.Axes = None,
    snr_range: options.SnrRange = None,
    *,
    hardware: options.Hardware,
    settings: options.Settings,
) -> None:
    """Train the equivariant network, or a tracker. After an interruption, the same command resumes.

    Imitation takes its system from the datasets. RL takes it from the flags, or else draws
    problems as one dataset's environment does. With reward, the sizes, the SNR, the costs and the
    limits vary, unless flags fix them.

    A tracker is trained from 1 to 20 m/s and from -10 to 20 dB, unless flags fix those.
    With trust, a policy learns how far to trust an estimated channel. With traffic, a controller
    learns to serve queues.
    """
    objective = settings.pop("objective", None) if data else None
    one_of("algorithm", algo, _ALGORITHMS)
    shared = options.given(
        learning_rate=learning_rate, batch_size=batch_size, width=width, rounds=rounds
    )
    shared |= {"init": init, "seed": seed, "device": device}
    imitation = options.given(epochs=epochs)
    environment = (
        options.given(channels=channels, key=key, axes=axes, snr_range=snr_range) | settings
    )
    rl = options.given(steps=steps, num_envs=num_envs) | environment
    tracking = settings.keys() - set(FIELDS) if algo != "tracker" else ()
    sizes = {"num_envs", "width", "rounds"}
    unused = {"reward": {"num_envs"}, "trust": sizes, "traffic": sizes}.get(algo, set())
    idle = unused & {*rl, *shared}
    abilities = options.given(versatile=versatile or None, starts_powers=starts_powers or None)
    idle |= set() if algo == "reward" else abilities.keys()
    idle |= (
        {"receiver"} if hardware and algo in ("imitation", "trust", "tracker", "traffic") else set()
    )
    idle |= {"device"} if algo == "traffic" and shared.pop("device") != "cpu" else set()
    if misplaced := [*(rl if algo == "imitation" else imitation), *tracking, *idle]:
        raise ValueError(f"--{misplaced[0].replace('_', '-')} does not apply to --algo {algo}.")
    if init is not None and (width or (rounds and algo != "reward")):
        raise ValueError("--init brings its own network, so leave out --width and --rounds.")
    if algo == "tracker" and data:
        raise ValueError(
            "A tracker learns in the environment. For frames of your own, use --channels."
        )
    if algo != "imitation" and data and (len(data) > 1 or environment):
        raise ValueError(f"{algo} takes its system from one dataset or from flags, not from both.")

    from jbqa_agents import (
        train_imitation,
        train_on_reward,
        train_rl,
        train_tracker,
        train_traffic,
        train_trust,
    )
    from jbqa_datasets import open_dataset

    datasets = [open_dataset(path, objective=objective) for path in data or []]
    with progress_bar("Training") as bar:
        if algo == "imitation":
            train_imitation(datasets, out, progress=bar.update, **shared, **imitation)
        elif algo == "tracker":
            train_tracker(out, progress=bar.update, **shared, **rl)
        else:
            rl |= datasets[0].env_options() if datasets else {}
            learners: dict[str, Any] = {"reward": train_on_reward, "trust": train_trust}
            learners["traffic"] = train_traffic
            learn = learners.get(algo, functools.partial(train_rl, algo))
            learn(out, progress=bar.update, **shared, **rl, **abilities, **hardware)
    print(f"Wrote the policy to {out}, with its learning curve in {out / 'curve.png'}.")
