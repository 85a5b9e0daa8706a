"""The equivariant network as a Stable-Baselines3 policy.

Pass `policy_kwargs={"network": network, "config": config}`. The network is both actor and critic.
"""

from typing import Any, Self

import numpy as np
import torch
from gymnasium import Space
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor, nn

from jbqa_agents.policy.decoding import best_picks, sample_picks
from jbqa_agents.policy.network import EquivariantNetwork
from jbqa_agents.policy.torch_decoding import log_partition
from jbqa_env import SystemConfig
from jbqa_env.base.arrays import IntArray
from jbqa_env.interface.actions import listed, to_action
from jbqa_env.system.chains import match
from jbqa_env.system.variations import check_supported


class _WithBackbone(BasePolicy):
    def _get_constructor_parameters(self) -> dict[str, Any]:
        """What `save` stores, and `load` makes the policy from."""
        return super()._get_constructor_parameters() | self.features_extractor_kwargs


class EquivariantPolicy(_WithBackbone, ActorCriticPolicy):
    """JBQA's network as a policy for Stable-Baselines3's PPO in JBQA-v0.

    It samples whole allocations, which need no repair if all chains have the same limits.

    Args:
        network: The `EquivariantNetwork`, which is both actor and critic.
        config: The environment's system.

    Example:
        >>> from stable_baselines3 import PPO
        >>> env, network = gym.make("JBQA-v0"), jbqa.EquivariantNetwork(jbqa.Architecture())
        >>> given = {"network": network, "config": env.unwrapped.config}
        >>> PPO(jbqa.EquivariantPolicy, env, policy_kwargs=given).predict(env.reset()[0])[0].shape
        (16,)
    """

    def __init__(
        self, *args: Any, network: EquivariantNetwork, config: SystemConfig, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs | _backbone(network, config))
        _use_network_outputs(self)
        self.system = config

    def _get_action_dist_from_latent(self, latent_pi: Tensor) -> Distribution:
        return _Feasible(self.system).proba_distribution(self.action_net(latent_pi))


class MaskableEquivariantPolicy(_WithBackbone, MaskableActorCriticPolicy):
    """JBQA's network as a policy for MaskablePPO in JBQA-Sequential-v0.

    Args:
        network: The `EquivariantNetwork`, which is both actor and critic.
        config: The environment's system.

    Example:
        >>> from sb3_contrib import MaskablePPO
        >>> env = gym.make("JBQA-Sequential-v0")
        >>> network = jbqa.EquivariantNetwork(jbqa.Architecture())
        >>> given = {"network": network, "config": env.unwrapped.config}
        >>> MaskablePPO(jbqa.MaskableEquivariantPolicy, env, policy_kwargs=given).action_space
        Discrete(96)
    """

    def __init__(
        self, *args: Any, network: EquivariantNetwork, config: SystemConfig, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs | _backbone(network, config))
        _use_network_outputs(self)


class _Outputs(BaseFeaturesExtractor):
    """The logits in the order of the sequential actions, followed by the value."""

    def __init__(
        self, space: Space[Any], network: EquivariantNetwork, config: SystemConfig
    ) -> None:
        super().__init__(space, config.n_codewords * config.n_resolutions + 1)
        self.network, self.config = network, config

    def forward(self, observations: Tensor) -> Tensor:
        logits, value = self.network(observations, self.config)
        return torch.cat([logits.flatten(1), value[:, None]], 1)


class _Columns(nn.Module):
    def __init__(self, columns: slice) -> None:
        super().__init__()
        self.columns = columns

    def forward(self, features: Tensor) -> Tensor:
        return features[:, self.columns]


def _backbone(network: EquivariantNetwork, config: SystemConfig) -> dict[str, Any]:
    check_supported("Training or exporting a policy", config)
    return {
        "features_extractor_class": _Outputs,
        "features_extractor_kwargs": {"network": network, "config": config},
        "net_arch": [],
        "ortho_init": False,
    }


def _use_network_outputs(policy: Any) -> None:
    """Replace SB3's dense heads, which would break the equivariance."""
    policy.action_net, policy.value_net = _Columns(slice(-1)), _Columns(slice(-1, None))
    policy.optimizer.param_groups[0]["params"] = list(policy.parameters())


class _Feasible(Distribution):
    """Feasible allocations, with probability proportional to e^(sum of their logits)."""

    def __init__(self, config: SystemConfig) -> None:
        self.config = config

    def proba_distribution_net(self, *args: Any, **kwargs: Any) -> nn.Module:
        return nn.Identity()

    def proba_distribution(self, logits: Tensor) -> Self:
        self.logits = logits.reshape(-1, self.config.n_codewords, self.config.n_resolutions)
        return self

    def log_prob(self, actions: Tensor) -> Tensor:
        codewords, levels = actions.long().chunk(2, 1)
        chosen = self.logits.flatten(1).gather(1, codewords * self.config.n_resolutions + levels)
        is_awake = levels + self.config.fewest_bits > 0
        return (chosen * is_awake).sum(1) - log_partition(self.logits, self.config)

    def entropy(self) -> None:
        """None, which makes PPO estimate it from the log probabilities."""

    def sample(self) -> Tensor:
        stream = np.random.default_rng(int(torch.randint(2**62, ())))
        logits = self.logits.detach().cpu().numpy()
        return self._actions(sample_picks(logits, self.config, 1, stream)[:, 0])

    def mode(self) -> Tensor:
        return self._actions(best_picks(self.logits.detach().cpu().numpy(), self.config))

    def actions_from_params(self, logits: Tensor, deterministic: bool = False) -> Tensor:
        return self.proba_distribution(logits).get_actions(deterministic)

    def log_prob_from_params(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        actions = self.actions_from_params(logits)
        return actions, self.log_prob(actions)

    def _actions(self, picks: IntArray) -> Tensor:
        # Unlike chains leave their repair to the environment, so that `log_prob` is of the draw.
        config = self.config
        actions = to_action(*match(*listed(picks, config), config.bit_limits), config)
        return torch.tensor(actions, device=self.logits.device)
