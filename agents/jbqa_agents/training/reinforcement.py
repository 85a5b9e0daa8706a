"""PPO and MaskablePPO from Stable-Baselines3, with the equivariant network as the policy."""

import math
from contextlib import closing
from typing import Any

import numpy as np
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from jbqa_agents.descent import torch_for_our_networks
from jbqa_agents.policy.network import Architecture
from jbqa_agents.policy.policy import Policy
from jbqa_agents.sb3.policies import EquivariantPolicy, MaskableEquivariantPolicy
from jbqa_agents.sb3.vec_env import JBQAVecEnv
from jbqa_agents.training.run import (
    Progress,
    channel_record,
    checked_settings,
    count_units,
    initial_policy,
    note_training,
    training_run,
)
from jbqa_env.base.checks import one_of, whole_number
from jbqa_env.base.outputs import PathLike
from jbqa_env.base.spelling import option
from jbqa_env.control.power import earned
from jbqa_env.devices.places import checked_device
from jbqa_env.interface import OPTIONS
from jbqa_env.system.chains import even_bits
from jbqa_env.system.consumption import chains_cost
from jbqa_env.system.objective import objective_of
from jbqa_oracle.runner.overlap import source_prints

ALGORITHMS: dict[str, tuple[Any, Any, str]] = {
    "ppo": (PPO, EquivariantPolicy, "JBQA-v0"),
    "maskable-ppo": (MaskablePPO, MaskableEquivariantPolicy, "JBQA-Sequential-v0"),
}

_ROLLOUT_STEPS = 8  # per environment; at least one whole episode
_STAGE_STEPS = 16_384


@torch_for_our_networks()
def train_rl(
    algo: str,
    out: PathLike,
    *,
    steps: int = 100_000,
    num_envs: int = 256,
    batch_size: int = 128,
    learning_rate: float = 1e-3,
    width: int = Architecture.width,
    rounds: int = Architecture.rounds,
    init: PathLike | None = None,
    seed: int = 0,
    device: str = "cpu",
    progress: Progress = lambda done, total: None,
    **env_options: Any,
) -> Policy:
    """Train JBQA's network with PPO in JBQA-v0, or with MaskablePPO in JBQA-Sequential-v0.

    Args:
        algo: "ppo" or "maskable-ppo".
        out: The folder for the result and its learning curve. After an interruption, the same call
            resumes there.
        steps: The number of environment steps. It is rounded up to two or more whole rollouts.
        num_envs: The number of environments that step together.
        batch_size: The number of steps in a gradient step.
        learning_rate: The highest learning rate. It falls during the run.
        width: The width of a new network.
        rounds: The number of rounds of a new network.
        init: A policy to start from, in place of a new network.
        seed: The seed of the weights and of the training data.
        device: The PyTorch device, such as "cpu", "cuda" or "auto".
        progress: Is called with the work that is done, and with the total.
        env_options: The environment's keywords, as for `gym.make_vec`, such as a `receiver`.

    Returns:
        The trained `Policy`.

    Example:
        >>> jbqa.train_rl("ppo", "run", steps=64, num_envs=4, batch_size=32).training["algo"]
        'ppo'
    """
    algorithm, policy_class, env_id = ALGORITHMS[one_of("algorithm", algo, ALGORITHMS)]
    settings = checked_settings(algo, seed, batch_size, learning_rate, init)
    seed, batch_size = settings["seed"], settings["batch_size"]
    steps = whole_number("steps", steps, 1)
    for name in env_options.keys() & {*OPTIONS, "max_episode_steps"}:
        raise ValueError(
            f"The network observes gains and is paid relative rewards. Leave out {name}."
        )
    # The channel moves the objective several times as much as the action does, and would drown it.
    native = JBQAVecEnv(env_id, num_envs, reward="relative", **env_options)
    env, source = _Curve(native), native.batch.source
    config, sequential = source.config, algorithm is MaskablePPO
    policy = initial_policy(config, seed, init, width, rounds)
    network = policy.network
    episode = config.n_chains if sequential else 1
    n_steps = episode * math.ceil(_ROLLOUT_STEPS / episode)
    rollout, batch_size = n_steps * num_envs, whole_number("batch_size", batch_size, 2)
    if rollout % batch_size == 1:
        raise ValueError(
            f"{option('batch_size', batch_size)} leaves a batch of one from a rollout of {rollout} "
            "steps, whose advantage cannot be normalized. Choose a divisor of the rollout."
        )
    model = algorithm(
        policy_class,
        env,
        n_steps=n_steps,
        batch_size=min(batch_size, rollout),
        n_epochs=2,
        gamma=1.0,
        gae_lambda=0.9,
        policy_kwargs={"network": network, "config": config},
        device=checked_device(device),
    )
    model.set_logger(Logger(None, []))  # The default makes a temporary folder for each `learn`.
    settings |= {
        "config": config.to_dict(),
        **channel_record(source),
        "steps": steps,
        "num_envs": num_envs,
        "architecture": vars(network.architecture),
    }
    n_rollouts, per_stage = count_units(steps, rollout), math.ceil(_STAGE_STEPS / rollout)
    bench = native.batch.bench
    settings |= bench.record if bench else {}
    with closing(native), training_run(out, settings, network, model.policy.optimizer) as run:
        if bench:
            bench.announce(run.units_left(n_rollouts, per_stage) * rollout // episode)
        for stretch, stream in run.stretches(n_rollouts, per_stage):
            if stretch.start % per_stage == 0:
                model.set_random_seed(int(stream.integers(2**31)))
                model.set_env(env)  # The reset that this forces is what applies the seed.
            for done in stretch:
                rate = learning_rate * (1 - done / n_rollouts)
                model.lr_schedule = lambda _, rate=rate: rate
                model.learn(rollout, reset_num_timesteps=False)
                progress((done + 1) * rollout, n_rollouts * rollout)
            run.record(steps=(done + 1) * rollout, **env.summarize())
        return run.finish(note_training(policy, source_prints(source), sequential))


class _Curve(VecEnvWrapper):
    """Notes each episode's objective, and what random beams would have earned by the model."""

    def __init__(self, env: JBQAVecEnv) -> None:
        super().__init__(env)
        self._batch = env.batch
        self._episodes: list[tuple[float, float]] = []

    def reset(self) -> Any:
        observations = self.venv.reset()
        self._look()
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        if ended.any():  # All episodes end together.
            config = self._batch.config
            rates, bits, powers = (
                np.array([i[n] for i in infos]) for n in ("rates", "bits", "powers")
            )
            _, watts = chains_cost(bits, powers, config)
            if self._batch.bench:
                watts = np.array([info["total_power"] for info in infos])
            objective = objective_of(rates, watts, config, self._present)
            self._episodes += zip(objective.tolist(), self._usual.tolist(), strict=True)
            self._look()
        return observations, rewards, ended, infos

    def _look(self) -> None:
        """At the episodes that have just begun."""
        stack, stream = self._batch.stack, np.random.default_rng(len(self._episodes))
        config = stack.config
        beams = stream.random((self.num_envs, config.n_codewords)).argsort()[:, : config.n_chains]
        bits = np.broadcast_to(even_bits(config), beams.shape)
        self._usual, self._present = earned(stack, beams, bits).objective, stack.present

    def summarize(self) -> dict[str, float]:
        """Means over the episodes since the last call."""
        reward, usual = np.mean(self._episodes, axis=0).tolist()
        self._episodes = []
        return {"mean_reward": reward, "ratio_to_random_beams": reward / (usual or math.nan)}
