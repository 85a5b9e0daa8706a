"""The one-step environments as a batch of tensors, whose step never waits for the device."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from torch import Tensor

from jbqa_env.base.array_api import beside
from jbqa_env.base.checks import checked_keywords, one_of, whole_number
from jbqa_env.base.spelling import option
from jbqa_env.channels.sources import KEYWORDS, open_source
from jbqa_env.control.power import control
from jbqa_env.devices.places import checked_device
from jbqa_env.devices.sources import DeviceSource, check_batch_fits, stack_on_device
from jbqa_env.interface import OPTIONS, Interface
from jbqa_env.interface.kinds import ActionKind
from jbqa_env.interface.rewards import by_leverage, log_ratio
from jbqa_env.system.chain_equations import separated, trimmed
from jbqa_env.system.problem import Problem
from jbqa_env.system.problem_array import ProblemArray
from jbqa_env.system.variations import ON_A_DEVICE, check_supported

# The options that it lacks, each with the one value that it takes.
_LACKING = {"receiver": "model", "powers": "env"} | dict.fromkeys(
    ["receiver_options", "render_mode", "dataset", "workers", "candidates", "max_episode_steps"]
)


class DeviceVectorEnv(VectorEnv[Any, Any, Any]):
    """What `gym.make_vec` returns with a `device`. It takes and gives tensors, in single precision.

    Attributes:
        channels: Shape [n, N, K]. The present channels.
        snr_db: Shape [n]. Their SNRs, or NaN under the link budget.
    """

    channels: Tensor
    snr_db: Tensor

    def __init__(
        self,
        action: ActionKind,
        device: str | torch.device,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **options: Any,
    ) -> None:
        for name, usual in _LACKING.items():
            if options.pop(name, usual) != usual:
                raise ValueError(
                    f"{ON_A_DEVICE} does not support {name}. Leave out one of the two."
                )
        checked_keywords(options, (*KEYWORDS, *OPTIONS))
        self.num_envs = whole_number("num_envs", num_envs, 1)
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        mode = one_of("autoreset_mode", mode, [known.value for known in AutoresetMode])
        self.metadata = {"autoreset_mode": AutoresetMode(mode)}
        self.device = checked_device(device, may_be_meta=True)
        choices = {name: options.pop(name) for name in OPTIONS if name in options}
        source = open_source(**options)
        self.config, self.interface = source.config, Interface(source.config, action, **choices)
        check_supported(ON_A_DEVICE, self.config)
        check_batch_fits(self.device, self.num_envs, self.config, "num_envs")
        self._source = DeviceSource(source, self.device)
        source.close()

        self.single_observation_space = self.interface.observation_space()
        self.single_action_space = self.interface.action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._observations: Tensor | None = None
        self._has_ended = False

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Tensor, Any]:
        """Start all episodes anew. One seed serves the whole batch."""
        for name, mask in (options or {}).items():
            one_of("reset option", name, ["reset_mask"])
            if not torch.as_tensor(mask).all():
                raise ValueError(f"{ON_A_DEVICE} resets all of its environments together.")
        if seed is not None:
            super().reset(seed=whole_number("seed", seed, 0))
            self._source.generator.manual_seed(int(self.np_random.integers(2**63)))
        return self._restart(), {}

    @torch.no_grad()
    def step(self, actions: Any) -> tuple[Tensor, Tensor, Tensor, Tensor, dict[str, Any]]:
        """An action outside the space is refused, but on a GPU its reward is NaN instead."""
        mode = self.metadata["autoreset_mode"]
        if self._observations is None or (self._has_ended and mode is AutoresetMode.DISABLED):
            raise gym.error.ResetNeeded("An episode has ended or not begun. Call reset().")
        wanted, is_valid = self._checked(actions)
        no, yes = torch.zeros_like(is_valid), torch.ones_like(is_valid)
        if self._has_ended:
            return self._restart(), no.float(), no, no.clone(), {}
        rewards, info = self._play(wanted)
        info |= {f"_{name}": is_valid for name in info}
        if mode is AutoresetMode.SAME_STEP:
            info = {"final_obs": self._observations, "final_info": info}
            info |= {f"_{name}": yes for name in info}
            self._restart()
        else:
            self._has_ended, self._observations = True, self._observations.clone()
        return self._observations, torch.where(is_valid, rewards, math.nan), yes, no, info

    def problem(self, index: int) -> Problem:
        """The problem that environment `index` is on."""
        return ProblemArray(self.channels[[index]], self.config, self.snr_db[[index]])[0]

    def _restart(self) -> Tensor:
        self.channels, self.snr_db = self._source.draw(self.num_envs, self.config)
        self._stack = stack_on_device(self.channels, self.snr_db, self.config)
        observations: Tensor = self.interface.view(self._stack.gains)
        self._observations, self._has_ended = observations, False
        return observations

    def _checked(self, actions: Any) -> tuple[Tensor, Tensor]:
        """Actions within the space, and which of them were. Those on a GPU are not read."""
        if not isinstance(actions, Tensor) or actions.is_cpu:
            actions = torch.as_tensor(self.interface.checked(actions, self.num_envs))
        elif actions.shape != self.action_space.shape or actions.is_complex():
            raise ValueError(
                f"The actions are {actions.dtype} of shape {tuple(actions.shape)}, but must be "
                f"real numbers of shape {self.action_space.shape}. Check {option('num_envs')}."
            )
        actions = actions.to(self.device)
        if self.interface.action == "scores":
            return actions.nan_to_num().clamp(-1, 1), ~actions.isnan().any(dim=1)
        highest = beside(actions, np.asarray(self.interface.action_space().nvec) - 1)  # type: ignore[attr-defined]
        whole = torch.minimum(actions.long().clamp(min=0), highest)
        return whole, (whole == actions).all(dim=1)

    def _play(self, actions: Any) -> tuple[Tensor, dict[str, Any]]:
        config, stack = self.config, self._stack
        asked = self.interface.chains(actions)
        is_awake = asked[1] + beside(actions, config.bit_limits[0]) > 0
        codewords = separated(asked[0], is_awake, config.n_codewords)
        bits = trimmed(codewords, asked[1], config.bit_limits, config.bit_budget)
        outcomes = control(stack, codewords, bits)
        rewards: Any = outcomes.objective
        if self.interface.reward == "relative":
            rewards = log_ratio(rewards, by_leverage(stack))
        info = {name: getattr(outcomes, name) for name in ("ee", "sum_rate", "rates", "outage")}
        return rewards, info | {
            "codewords": codewords,
            "bits": bits,
            "powers": outcomes.powers,
            "active_chains": (bits > 0).sum(dim=1),
            "repaired": ((codewords != asked[0]) & is_awake | (bits != asked[1])).any(dim=1),
        }
