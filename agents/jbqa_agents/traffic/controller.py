"""Two small networks that set the weights and the number of chains for the rules' solver."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import nn

from jbqa_env.base.arrays import FloatArray
from jbqa_env.system.config import config_of
from jbqa_oracle.traffic.control import CHAIN_INPUTS, HIDDEN, USER_INPUTS, Scheme
from jbqa_oracle.traffic.rules import TrafficAgent


@dataclass(frozen=True)
class TrafficArchitecture:
    """The scheme that the networks correct."""

    price: float = 8.0
    wake_price: float = 0.2
    files_power: float = 0.5
    tail_power: float = 1.5
    tail_offset: float = 0.15


class TrafficNetwork(nn.Module):
    """The weights of both networks, as `Scheme` takes them. Only compiled code runs them."""

    def __init__(self, architecture: TrafficArchitecture) -> None:
        super().__init__()
        self.architecture = architecture
        self.user = _initial_weights(USER_INPUTS, [0.0])
        self.chain = _initial_weights(CHAIN_INPUTS, [0.0, 0.7, 0.0])

    def scheme(self, change: FloatArray | float = 0.0) -> Scheme:
        """With the present weights, or with a change to the vector of all of them."""
        weights = torch.cat([self.user, self.chain]).double().numpy(force=True) + change
        user, chain = np.split(weights, [len(self.user)])
        return Scheme(**vars(self.architecture), user_network=user, chain_network=chain)


def _initial_weights(n_inputs: int, outputs: list[float]) -> nn.Parameter:
    """Those of a network that gives these outputs for any input."""
    silent = torch.zeros(len(outputs) * (HIDDEN + n_inputs) + HIDDEN)
    first = torch.randn(HIDDEN * n_inputs) / n_inputs**0.5
    return nn.Parameter(torch.cat([first, silent, torch.tensor(outputs)]))


class TrafficController:
    """A learned agent for JBQA-Traffic-v0, which knows the arrival rate but no future.

    Args:
        network: Its weights.
        config: The environment in which `predict` is to act.
        training: A record of how it was made.
        is_assumed: Whether `config` is only the system of training. `predict` then refuses.

    Example:
        >>> env = gym.make("JBQA-Traffic-v0")
        >>> controller = jbqa.load_policy("pretrained-traffic", env)
        >>> allocation, state = controller.predict(env.reset(seed=0)[0])
        >>> env.step(allocation)[-1]["ready_chains"]
        0
    """

    def __init__(
        self,
        network: TrafficNetwork,
        config: Any,
        *,
        training: Mapping[str, Any] | None = None,
        is_assumed: bool = False,
    ) -> None:
        self.network, self.training, self.config = network, dict(training or {}), config_of(config)
        self._agent = None if is_assumed else TrafficAgent(config)

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
    ) -> tuple[Any, None]:
        """An `Allocation`, or a list of them for a batch. It needs no state."""
        if self._agent is None:
            raise ValueError("A controller needs its environment. Use load_policy(name, env).")
        return self._agent.act(self.network.scheme(), observation, False), None
