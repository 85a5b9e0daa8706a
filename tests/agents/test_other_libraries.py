"""A few steps of real training in Tianshou and TorchRL, and Minari's own recorder."""

import gymnasium as gym
import numpy as np
import pytest
import torch

from jbqa_env import MaskInObservation
from support import AIDED, SMALL

pytestmark = pytest.mark.newest


def test_tianshous_dqn_obeys_the_masks():
    from tianshou.algorithm import DQN
    from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
    from tianshou.algorithm.optim import AdamOptimizerFactory
    from tianshou.data import Collector, VectorReplayBuffer
    from tianshou.env import DummyVectorEnv
    from tianshou.utils.net.common import Net
    from tianshou.utils.torch_utils import policy_within_training_step

    def make():
        return MaskInObservation(gym.make("JBQA-Sequential-v0", **AIDED, **SMALL), ("obs", "mask"))

    class Masked(Net):
        def forward(self, observation, state=None, info=None):
            return super().forward(getattr(observation, "obs", observation), state, info)

    env = make()
    net = Masked(
        state_shape=env.observation_space["obs"].shape,
        action_shape=int(env.action_space.n),
        hidden_sizes=[16],
    )
    policy = DiscreteQLearningPolicy(model=net, action_space=env.action_space, eps_training=0.5)
    dqn, buffer = (
        DQN(policy=policy, optim=AdamOptimizerFactory(lr=1e-3)),
        VectorReplayBuffer(120, 2),
    )
    before = next(net.parameters()).clone()
    with policy_within_training_step(policy):
        Collector(dqn, DummyVectorEnv([make] * 2), buffer, exploration_noise=True).collect(
            n_step=120, reset_before_collect=True
        )
        losses = [dqn.update(buffer, 32).loss for _ in range(3)]
    assert len(buffer) == 120 and not buffer.info.repaired.any()
    assert np.isfinite(losses).all() and (before != next(net.parameters())).any()


@pytest.mark.parametrize("env_id", ["JBQA-Continuous-v0", "JBQA-Tracking-Continuous-v1"])
def test_torchrls_gym_env_trains(env_id):
    from tensordict.nn import NormalParamExtractor, TensorDictModule
    from torchrl.envs import GymEnv, check_env_specs
    from torchrl.modules import ProbabilisticActor, TanhNormal, ValueOperator
    from torchrl.objectives import ClipPPOLoss

    env = GymEnv(f"jbqa_env:{env_id}", n_antennas=12, **AIDED)
    check_env_specs(env)
    size = env.observation_spec["observation"].shape[0]
    net = torch.nn.Sequential(torch.nn.Linear(size, 48), NormalParamExtractor())
    actor = ProbabilisticActor(
        TensorDictModule(net, ["observation"], ["loc", "scale"]),
        ["loc", "scale"],
        distribution_class=TanhNormal,
        return_log_prob=True,
    )
    loss = ClipPPOLoss(actor, ValueOperator(torch.nn.Linear(size, 1), ["observation"]))
    optimizer, before = torch.optim.Adam(loss.parameters()), net[0].weight.clone()
    for _ in range(2):
        with torch.no_grad():
            steps = env.rollout(16, actor, break_when_any_done=False)
        optimizer.zero_grad()
        sum(value for name, value in loss(steps).items() if name.startswith("loss")).backward()
        optimizer.step()
    assert steps["next", "reward"].std() > 0 and (before != net[0].weight).any()
    assert net[0].weight.isfinite().all()


@pytest.mark.parametrize("env_id", ["JBQA-v0", "JBQA-Sequential-v0", "JBQA-Tracking-v1"])
def test_torchrl_takes_the_other_ids(env_id):
    from torchrl.envs import GymEnv

    steps = GymEnv(f"jbqa_env:{env_id}").rollout(8)
    assert steps["next", "reward"][-1] > 0


@pytest.mark.parametrize(
    "env_id", ["JBQA-v0", "JBQA-Sequential-v0", "JBQA-Continuous-v0", "JBQA-Tracking-v1"]
)
def test_minaris_collector_records_infos(env_id, tmp_path, monkeypatch):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = minari.DataCollector(gym.make(env_id, n_chains=3), record_infos=True)
    for seed in range(2):
        (_, info), over = env.reset(seed=seed), [False]
        assert "ee" not in info
        while not any(over):
            _, reward, *over, info = env.step(env.action_space.sample())
            assert ("ee" in info) == (reward > 0)
    facts = dict.fromkeys(["algorithm_name", "author", "author_email", "description"], "none")
    episode = env.create_dataset("recorded-v0", eval_env=env_id, code_permalink="none", **facts)[1]
    np.testing.assert_allclose(np.nan_to_num(episode.infos["ee"]), [0, *episode.rewards])
    np.testing.assert_array_equal(episode.infos["codewords"][-1], info["codewords"])
