"""A trained allocator."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from jbqa_agents.decoding import best_picks, sample_picks, to_chains
from jbqa_agents.network import EquivariantNetwork
from jbqa_env import Allocation, Problem, SystemConfig
from jbqa_env.actions import pick_masks, to_pick
from jbqa_env.arrays import Array, ComplexArray, FloatArray, IntArray
from jbqa_env.checks import whole_number
from jbqa_env.interface.seat import Seat
from jbqa_env.observations import decode, encode, with_picks
from jbqa_env.power import control_powers

# Extra samples are there to differ from the first, so they come from a flatter distribution.
_SAMPLING_TEMPERATURE = 1.5


class Policy:
    """A network, with the decoding that makes each of its decisions feasible.

    Attributes:
        config: the system whose observations `predict` expects. It may be set to an environment.
        sequential: whether it was trained to pick one chain per pass, as `maskable-ppo` does.
        training: how it was made.
        seen: the `fingerprint` of each channel that it was trained on.
    """

    def __init__(
        self,
        network: EquivariantNetwork,
        config: Any,
        *,
        sequential: bool = False,
        training: Mapping[str, Any] | None = None,
        seen: ArrayLike = (),
    ) -> None:
        self.network, self.config, self.sequential = network, config, sequential
        self.training = dict(training or {})
        self.seen = np.asarray(seen, dtype=np.uint64)
        self._stream = np.random.default_rng(0)

    @property
    def config(self) -> SystemConfig:
        return self._seat.config

    @config.setter
    def config(self, system: Any) -> None:
        seat = Seat(system)
        self.network.architecture.check_fits(seat.config)
        self._seat = seat

    def allocate(self, problem: Problem, samples: int = 1, seed: int = 0) -> Allocation:
        """Codewords, bits and the environment's powers, in the problem's own system.

        With `samples` above one, it is the best of the likeliest allocation and samples - 1 draws.
        """
        config, extra = problem.config, whole_number("samples", samples, 1, 1e5) - 1
        self.network.architecture.check_fits(config)
        stream = problem.random_stream(whole_number("seed", seed, 0)) if extra else self._stream
        encoded = encode(problem.gains)[None]
        if self.sequential:
            noise = np.array([0.0] + [_SAMPLING_TEMPERATURE] * extra)
            picks = self._roll_out(encoded.repeat(1 + extra, axis=0), config, noise, stream)
        else:
            logits = self.logits(encoded, config)
            picks = best_picks(logits, config)
            if extra:
                draws = sample_picks(logits / _SAMPLING_TEMPERATURE, config, extra, stream)
                picks = np.concatenate([picks, draws[0]])
        codewords, bits = to_chains(picks, config)
        outcomes = control_powers(
            problem.gains[None].repeat(len(picks), 0), codewords, bits, config
        )
        best = outcomes.objective.argmax()
        return Allocation(codewords[best], bits[best], outcomes.powers[best])

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
        action_masks: object = None,
    ) -> tuple[Array, None]:
        """The action for an observation from any one-channel environment, or a batch for a batch.

        It never needs repair, since the masks are worked out from the observation.
        """
        config, observation = self.config, self._seat.with_gains(observation)
        gains, picks = decode(observation, config)
        encoded = np.atleast_2d(np.asarray(observation, dtype=np.float32))
        encoded = encoded[:, : 2 * config.n_codewords * config.n_users]
        noise = np.full(len(encoded), float(not deterministic))
        if picks is None and self.sequential:
            plan = self._roll_out(encoded, config, noise, self._stream)
            actions = self._one_step(plan, gains)
        elif picks is None:
            actions = self._one_step(self._plan(encoded, None, deterministic), gains)
        elif self.sequential:
            actions = self._next_picks(encoded, np.atleast_2d(picks), config, noise, self._stream)
        else:
            plan = self._plan(encoded, np.atleast_2d(picks), deterministic)
            codewords = np.argmax((plan > 0) & (picks == 0), axis=1)
            bits = np.maximum(plan[np.arange(len(plan)), codewords], config.min_bits)
            actions = to_pick(codewords, bits, config)
        return (actions if gains.ndim == 3 else actions[0]), None

    def logits(self, observations: FloatArray, config: SystemConfig) -> FloatArray:
        """The network's scores [n, S, B] for observations [n, size]."""
        device = self.network.embed_picks.weight.device
        with torch.inference_mode():
            output = self.network(torch.tensor(observations, device=device), config)
        return np.asarray(output.logits.cpu())

    def _one_step(self, picks: IntArray, gains: ComplexArray) -> Array:
        """The actions for complete picks. Where the agent sets powers, they are power control's."""
        interface, chains, powers = self._seat.interface, to_chains(picks, self.config), None
        if interface.powers == "agent":
            powers = control_powers(gains.reshape(*picks.shape, -1), *chains, self.config).powers
        return interface.to_action(*chains, powers)

    def _plan(self, encoded: FloatArray, fixed: IntArray | None, deterministic: bool) -> IntArray:
        logits = self.logits(encoded, self.config)
        if deterministic:
            return best_picks(logits, self.config, fixed)
        return sample_picks(logits, self.config, 1, self._stream, fixed)[:, 0]

    def _roll_out(
        self,
        encoded: FloatArray,
        config: SystemConfig,
        noise: FloatArray,
        stream: np.random.Generator,
    ) -> IntArray:
        picks = np.zeros((len(encoded), config.n_codewords), dtype=np.int64)
        for _ in range(config.n_chains):
            actions = self._next_picks(encoded, picks, config, noise, stream)
            codewords, levels = np.divmod(actions, config.n_resolutions)
            picks[np.arange(len(picks)), codewords] = levels + config.min_bits
        return picks

    def _next_picks(
        self,
        encoded: FloatArray,
        picks: IntArray,
        config: SystemConfig,
        noise: FloatArray,
        stream: np.random.Generator,
    ) -> IntArray:
        """Each row's pick at the temperature `noise`, by the Gumbel-max trick."""
        logits = self.logits(with_picks(encoded, picks, config), config).reshape(len(picks), -1)
        scores = logits + noise[:, None] * stream.gumbel(size=logits.shape)
        return np.asarray(np.where(pick_masks(picks, config), scores, -np.inf).argmax(axis=1))
