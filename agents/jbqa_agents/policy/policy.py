"""A trained allocator."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import ArrayLike

from jbqa_agents.policy import quick
from jbqa_agents.policy.compiled_network import CompiledNetwork
from jbqa_agents.policy.coverage import UntrainedWarning, complaint, goal_of
from jbqa_agents.policy.decoding import (
    SAMPLING_TEMPERATURE,
    best_picks,
    candidates,
    distinct_candidates,
    sample_picks,
)
from jbqa_agents.policy.network import EquivariantNetwork
from jbqa_agents.policy.trust import Trust
from jbqa_env import Allocation, Problem, SystemConfig
from jbqa_env.base.arrays import Array, ComplexArray, FloatArray, IntArray
from jbqa_env.base.checks import real_number, warn, whole_number
from jbqa_env.control.power import control_powers, control_problems
from jbqa_env.interface.actions import ASLEEP, pick_masks, to_chains, to_pick
from jbqa_env.interface.observations import decode, encode, with_picks
from jbqa_env.interface.seat import Seat
from jbqa_env.runtime.threads import thread_map
from jbqa_env.system.chains import fit
from jbqa_env.system.problem import checked_problem
from jbqa_oracle.search import improve
from jbqa_oracle.search.starts import Seeds
from jbqa_oracle.solution import polish as polished

_BLOCK_ROWS = 256  # candidates that are scored at a time
_SUBCARRIERS = 8  # that the network looks at
_WAKING, _BARELY_AWAKE = 100.0, 0.01  # logits
_SEEDS = 8  # candidates that a polish starts from
_POLISH_EFFORT, _POLISH_HEAT = 0.2, 0.03  # as `improve` takes them


class Policy:
    """A neural network that chooses feasible beams and bits on one channel.

    Args:
        network: The `EquivariantNetwork`.
        config: The system whose observations `predict` expects, or an environment. It may be
            assigned.
        sequential: Whether it was trained to choose one chain per pass, as `maskable-ppo` does.
        training: A record of how it was made.
        seen: A hash of each stored channel and user that it was trained on.
        trust: A network through which `allocate` first puts an estimated channel, or None.
        trained_for: The objective and the receiver that it knows. For others, it warns once.
        is_assumed: Whether `config` is only that of training. `predict` then refuses until it is
            set.

    Example:
        >>> problem = jbqa.open_source(n_users=8, n_chains=6).problems(1, seed=0)[0]
        >>> jbqa.load_policy("pretrained").allocate(problem, samples=8).codewords.shape
        (6,)
    """

    trust: Trust | None = None
    trained_for: Mapping[str, Any] = MappingProxyType(goal_of(SystemConfig()))
    _compiled: CompiledNetwork | None = None
    _quick: quick.QuickDecider | None = None
    _latest: SystemConfig | None = None  # the system that `check_trained` has last seen
    _complaints: frozenset[str] = frozenset()

    def __init__(
        self,
        network: EquivariantNetwork,
        config: Any,
        *,
        sequential: bool = False,
        training: Mapping[str, Any] | None = None,
        seen: ArrayLike = (),
        trust: Trust | None = None,
        trained_for: Mapping[str, Any] | None = None,
        is_assumed: bool = False,
    ) -> None:
        self.network, self.config, self.sequential = network, config, sequential
        self._seat.is_assumed = is_assumed
        self.training, self.trust = dict(training or {}), trust
        self.seen = np.asarray(seen, dtype=np.uint64)
        self._stream = np.random.default_rng(0)
        self.trained_for = goal_of(self.config) if trained_for is None else dict(trained_for)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": None, "_quick": None}

    @property
    def config(self) -> SystemConfig:
        """The system whose observations `predict` expects. You may assign an environment to it."""
        return self._seat.config

    @config.setter
    def config(self, system: Any) -> None:
        seat = Seat(system)
        self.network.architecture.check_fits(seat.config)
        self._seat = seat

    def allocate(
        self, problem: Problem, samples: int = 1, seed: int = 0, *, polish: float = 0.0
    ) -> Allocation:
        """Choose codewords, bits and powers for one problem, in the problem's own system.

        The powers are those of the environment's power control, except in two cases. A network that
        proposes powers needs fewer iterations. A versatile one gives its best sample more, where
        they pay.

        Args:
            problem: The channel and the system.
            samples: Above 1, the result is the best of the most likely allocation and of further
                samples.
            seed: The seed of those samples.
            polish: Above 0, the effort of a short search that starts from at least eight samples.
                It chooses the powers too, and its result is never worse than the samples.

        Returns:
            A feasible `Allocation`, with `powers` of shape [K] in watts.
        """
        is_single = samples == 1 and not polish
        if is_single and (found := self._quickly(checked_problem(problem))) is not None:
            return found
        return self._allocate_alike([problem], *_checked([problem], samples, seed, polish))[0]

    def allocate_many(
        self,
        problems: Iterable[Problem],
        samples: int = 1,
        seed: int = 0,
        *,
        polish: float = 0.0,
        workers: int | None = None,
    ) -> list[Allocation]:
        """What `allocate` gives for each problem, and sooner: on one thread per core by default."""
        problems = list(problems)
        samples, seed, polish = _checked(problems, samples, seed, polish)
        size = 1 if polish else max(1, min(32, _BLOCK_ROWS // samples))
        runs = [
            list(run) for _, run in itertools.groupby(problems, lambda p: quick.system_of(p.config))
        ]
        blocks = [run[first : first + size] for run in runs for first in range(0, len(run), size)]
        found = thread_map(
            lambda b: self._allocate_alike(b, samples, seed, polish), blocks, workers
        )
        return list(itertools.chain.from_iterable(found))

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
        config, shown = self.config, self._seat.with_gains(observation)
        self.check_trained(config)
        gains, picks = decode(shown, config)
        encoded = np.atleast_2d(np.asarray(shown, dtype=np.float32))
        encoded = encoded[:, : 2 * math.prod(config.gains_shape)]
        noise = np.full(len(encoded), float(not deterministic))
        if picks is None and self.sequential:
            plan = self._roll_out(encoded, config, noise, self._stream)
            actions = self._one_step(plan, gains, observation)
        elif picks is None:
            actions = self._one_step(self._plan(encoded, None, deterministic), gains, observation)
        elif self.sequential:
            actions = self._next_picks(encoded, np.atleast_2d(picks), config, noise, self._stream)
        else:
            picks = np.atleast_2d(picks)
            actions = _follow(self._plan(encoded, picks, deterministic), picks, config)
        return (actions if shown.ndim == 2 else actions[0]), None

    def logits(self, observations: FloatArray, config: SystemConfig) -> FloatArray:
        """The network's scores [n, S, B] for observations [n, size].

        The network knows flat channels. Over a band, it is the mean of a few subcarriers' scores.
        """
        rows = np.asarray(observations)
        decode(rows.reshape(1, -1) if rows.ndim != 2 else rows, config)  # It refuses other arrays.
        return self._decide(np.atleast_2d(rows), config)[0]

    def _decide(
        self, observations: FloatArray, config: SystemConfig
    ) -> tuple[FloatArray, FloatArray]:
        """The logits, and the log powers [n, K]."""
        network, views = self.network, flat_views(observations, config, _SUBCARRIERS)
        if (found := self._compile().decide(views, config)) is not None:
            logits, log_powers = found
        else:
            with torch.inference_mode():
                output, powers = network.decide(
                    torch.tensor(views).to(next(network.parameters())), config
                )
            logits, log_powers = output.logits.cpu().numpy(), powers.cpu().numpy()
        if config.n_subcarriers > 1:
            logits = logits.reshape(len(observations), -1, *logits.shape[1:]).mean(axis=1)
        if config.n_sleepers:
            least, top = self.waking(config)
            awake = logits[..., 1:]
            awake += (top - awake.max(axis=(1, 2), keepdims=True)).clip(min=least)
        return logits, log_powers

    def waking(self, config: SystemConfig) -> tuple[float, float]:
        """The least that is added to the logits of awake chains, and what their highest must reach.

        By the first, a policy that knows no sleep keeps its chains awake. By the second, one that
        is in doubt about every beam keeps one chain awake, since none would earn nothing.
        Training on varied systems does not teach it to sleep where no chain has a second bit.
        """
        trained = self.trained_for.get("min_bits")
        knows_sleep = config.most_bits > 1 if trained is None else trained == "0"
        return 0.0 if knows_sleep else _WAKING, -_WAKING if self.sequential else _BARELY_AWAKE

    def _compile(self) -> CompiledNetwork:
        if self._compiled is None or self._compiled.network is not self.network:
            self._compiled = CompiledNetwork(self.network)
        return self._compiled

    def _starts_powers(self, config: SystemConfig) -> bool:
        is_able = self.network.architecture.starts_powers and not self.sequential
        return is_able and self.trust is None and quick.starts_powers_in(config)

    def _quickly(self, problem: Problem) -> Allocation | None:
        """The likeliest allocation in one compiled call, if the network and the system allow it."""
        config, decider = problem.config, self._quick
        if decider is None or self.trust is not None or not decider.serves(config, self.network):
            if not (self._starts_powers(config) and quick.QuickDecider.suits(config)):
                return None
            self.check_trained(config)
            self._quick = decider = quick.QuickDecider(self._compile(), config)
        return decider.allocate(problem)

    def check_trained(self, config: SystemConfig) -> None:
        """Refuse a system that it cannot decide in, and warn of one that it is untrained for."""
        if config is not self._latest:
            self.network.architecture.check_fits(config)
            self._latest, message = config, complaint(self.trained_for, config)
            if message and message not in self._complaints:
                self._complaints |= {message}
                warn(message, UntrainedWarning)

    def _allocate_alike(
        self, problems: Sequence[Problem], samples: int, seed: int, polish: float
    ) -> list[Allocation]:
        config, architecture = problems[0].config, self.network.architecture
        self.check_trained(config)
        is_single = samples == 1 and self._starts_powers(config)
        if is_single and all(found := list(map(self._quickly, problems))):
            return cast(list[Allocation], found)
        problems = list(map(self._known, problems))
        encoded = encode(np.array([problem.gains for problem in problems]))
        picks, log_powers = self._candidates(
            problems, encoded.reshape(len(problems), -1), samples, seed
        )
        (codewords, bits), options = to_chains(picks, config), dict[str, Any]()
        if is_single:  # Other samples would need other powers.
            options = {
                "start": np.exp(log_powers) * config.power_limits,
                "iterations": quick.ITERATIONS,
            }
        outcomes = control_problems(problems, codewords, bits, **options)
        allocations = []
        for i, problem in enumerate(problems):
            own = outcomes.objective[i * samples : (i + 1) * samples]
            best = i * samples + int(own.argmax())
            allocation = outcomes.allocation(best, codewords[best], bits[best])
            if polish:
                rows = i * samples + (-own).argsort(kind="stable")[:_SEEDS]
                seeds, stream = Seeds(codewords[rows], bits[rows]), problem.random_stream(seed)
                better, objective = improve(
                    problem, stream, seeds, polish * _POLISH_EFFORT, heat=_POLISH_HEAT
                )
                allocation = better.sorted(config) if objective > own.max() else allocation
            elif samples > 1 and architecture.versatile and _converges_slowly(config):
                allocation = polished(
                    problem, allocation.codewords, allocation.bits, allocation.powers
                )[0]
            allocations.append(allocation.made_for(problem.name_beams(allocation.codewords)))
        return allocations

    def _known(self, problem: Problem) -> Problem:
        if self.trust is None or not problem.is_estimated:
            return problem.as_known()
        if (error_db := problem.config.csi_error_db) is None:
            raise ValueError("This policy has to know how good the estimate is. Set csi_error_db.")
        return self.trust.applied_to(problem, error_db)

    def _candidates(
        self, problems: Sequence[Problem], encoded: FloatArray, samples: int, seed: int
    ) -> tuple[IntArray, FloatArray]:
        """Picks [n·samples, S], of which each problem's first is its likeliest, and log powers."""
        config = problems[0].config
        streams = (p.random_stream(seed) if samples > 1 else self._stream for p in problems)
        if self.sequential:
            noise = np.array([0.0] + [SAMPLING_TEMPERATURE] * (samples - 1))
            pairs = zip(encoded[:, None].repeat(samples, axis=1), streams, strict=True)
            plans = [self._roll_out(rows, config, noise, s) for rows, s in pairs]
            return np.concatenate(plans), np.empty(0)
        logits, log_powers = self._decide(encoded, config)
        if samples == 1:
            return best_picks(logits, config), log_powers
        if self.network.architecture.informed:
            return distinct_candidates(logits, config, samples, seed), log_powers
        pairs = zip(logits, streams, strict=True)  # Format 1 keeps its draws, repeats and all.
        return np.concatenate([candidates(own, config, samples, s) for own, s in pairs]), log_powers

    def _one_step(self, picks: IntArray, gains: ComplexArray, observation: ArrayLike) -> Array:
        """The actions for complete picks. Where the agent sets powers, they are power control's."""
        interface, chains, powers = self._seat.interface, to_chains(picks, self.config), None
        rows = gains.reshape(-1, *self.config.gains_shape)
        if interface.powers == "agent":
            noise = self._seat.beam_noise(observation)
            errors = self._seat.error_variance(observation)
            powers = control_powers(rows, *chains, self.config, noise=noise, errors=errors).powers
        return interface.to_action(*chains, powers, rows)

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
            bits = levels + config.fewest_bits
            picks[np.arange(len(picks)), codewords] = np.where(bits > 0, bits, ASLEEP)
        return picks.clip(0)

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


def _checked(
    problems: Sequence[Problem], samples: int, seed: int, polish: float
) -> tuple[int, int, float]:
    for problem in problems:
        checked_problem(problem)
    samples = whole_number("samples", samples, 1, 1e5)
    polish = real_number("polish", float(polish) if isinstance(polish, bool) else polish, 0, 1e5)
    return max(samples, _SEEDS) if polish else samples, whole_number("seed", seed, 0), polish


def flat_views(observations: FloatArray, config: SystemConfig, most: int) -> FloatArray:
    """Each observation as those of at most so many subcarriers, which spread over the band."""
    if (count := config.n_subcarriers) == 1:
        return observations
    size, looks = 2 * config.n_codewords * config.n_users, min(count, most)
    band, notes = np.split(observations, [count * size], axis=1)
    views = band.reshape(-1, count, size)[:, (2 * np.arange(looks) + 1) * count // (2 * looks)]
    return np.hstack([views.reshape(-1, size), notes.repeat(looks, axis=0)])


def _converges_slowly(config: SystemConfig) -> bool:
    """Whether power control is often unfinished, as at high rates or against minimum rates."""
    return config.kappa < 1 or bool(config.min_rate) or not config.chains_are_alike


def _follow(plans: IntArray, picks: IntArray, config: SystemConfig) -> IntArray:
    """The next action toward each plan, [n, S], from the picks that have been made."""
    is_open = (plans > 0) & (picks == 0)
    codewords = np.where(is_open, 2, picks == 0).argmax(axis=1)  # Sleeping chains come last.
    bits = np.maximum(plans[np.arange(len(plans)), codewords], config.fewest_bits)
    n_left = config.n_chains - np.count_nonzero(picks, axis=1)
    for row in () if config.chains_are_alike else np.flatnonzero(n_left):
        beams = np.sort(
            np.argsort(-np.where(is_open[row], 2, picks[row] == 0), kind="stable")[: n_left[row]]
        )
        limits = config.bit_limits[:, -len(beams) :]
        budget = config.bit_budget - picks[row].clip(0).sum()
        chains = fit(beams, plans[row, beams], limits, budget, config.n_codewords)
        codewords[row], bits[row] = chains[0][0], chains[1][0]
    return to_pick(codewords, bits, config)
