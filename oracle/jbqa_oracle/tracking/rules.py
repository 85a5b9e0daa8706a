"""Tracking without learning. A rule decides from the present observation alone, or cheats."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jbqa_env import Allocation, Problem, SystemConfig, optimize_power
from jbqa_env.base.arrays import Array, BoolArray, ComplexArray, FloatArray, IntArray
from jbqa_env.base.checks import one_of, real_number, refuse_swapped, whole_number
from jbqa_env.interface.actions import from_chains
from jbqa_env.interface.candidates import list_candidates
from jbqa_env.interface.features import features
from jbqa_env.interface.seat import per_env
from jbqa_env.runtime.threads import thread_map
from jbqa_env.system.chains import Chains, even_bits, evenly
from jbqa_env.tracking import Knowledge, TrackingSettings
from jbqa_oracle.search import search, standard_rounds
from jbqa_oracle.tracking.agent import TrackingSeat, present_chains, stream_of
from jbqa_oracle.tracking.genie import Pool, plan_episode
from jbqa_oracle.tracking.planner import QUANTILES
from jbqa_oracle.tracking.switching import free_beams, least_gain, planned, weighed

_EFFORT = 0.25  # of `search`, which starts from the last step's answer
_MARGIN = 0.19  # as in `least_gain`, for the rules that solve what they have measured
_DEFAULT_SYSTEM = SystemConfig(n_codewords=64)


class Situation(NamedTuple):
    known: Knowledge
    config: SystemConfig
    stride: float  # meters that users move in a step, as the settings have it
    stream: np.random.Generator
    switch_time: float = 0.0

    def solve(self, gains: ComplexArray, effort: float) -> Chains:
        problem = Problem.from_gains(gains, self.config)
        start = optimize_power(problem, *present_chains(self.known, self.config))
        # A small system gets as many moves as the default one. They are cheap, and it needs them.
        effort *= max(1, standard_rounds(_DEFAULT_SYSTEM) / standard_rounds(self.config))
        best = search(problem, self.stream, effort=effort, start=start).allocation
        assert isinstance(best, Allocation)
        return best.codewords, best.bits

    def weigh(self, offer: Chains, gains: ComplexArray, margin: float) -> Chains:
        """The offer, unless by these gains its new beams are not worth their cost."""
        threshold = least_gain(self.switch_time, self.stride, margin)
        return weighed(offer, gains, self.known, self.config, threshold)

    def staleness(self, distance: float) -> FloatArray:
        """[N, 1], from 0 to 1: how much of each beam has changed, if it takes this distance."""
        return np.asarray(-np.expm1(-(self.known.ages[:, None] + 1) * self.stride / distance))

    def usual_energy(self) -> FloatArray:
        """[K]: what a user has on a beam of which nothing is known."""
        return np.asarray((np.abs(self.known.gains) ** 2).mean(axis=0))


def genie(now: Situation, *, effort: float = _EFFORT) -> Chains:
    """Solves the next frame. That is all there is to do where new beams cost nothing."""
    return now.solve(now.known.gains, effort)


def genie_ahead(now: Situation, frames: ComplexArray, *, effort: float = _EFFORT) -> list[Chains]:
    """The genie's chains for all of these frames, where new beams have a cost."""
    pool, starts = Pool(frames, free_beams(now.known), now.switch_time, now.config), []
    if now.known.bits.any():
        pool.add(present_chains(now.known, now.config), range(len(frames)))
    for gains in frames:
        starts.append(now.solve(gains, effort))
        now = now._replace(known=now.known._replace(bits=from_chains(*starts[-1], now.config)))
    return plan_episode(pool, starts, effort / _EFFORT, now.stream)


def greedy(now: Situation, *, effort: float = _EFFORT, margin: float = _MARGIN) -> Chains:
    """Solves the gains that it knows, as if they were true."""
    return now.weigh(now.solve(now.known.gains, effort), now.known.gains, margin)


def delayed(now: Situation, *, effort: float = _EFFORT, margin: float = 0.16) -> Chains:
    """As `greedy`, for one who knows the last frame on all beams."""
    return greedy(now, effort=effort, margin=margin)


def thompson(
    now: Situation,
    *,
    distance: float = 12.0,
    spread: float = 0.5,
    effort: float = _EFFORT,
    margin: float = _MARGIN,
) -> Chains:
    """Solves a draw around them, which widens with age."""
    stale, (real, imaginary) = (
        now.staleness(distance),
        now.stream.normal(size=(2, *now.known.gains.shape)),
    )
    fresh = spread * np.sqrt(stale * now.usual_energy() / 2) * (real + 1j * imaginary)
    draw = np.sqrt(1 - stale) * now.known.gains + fresh
    return now.weigh(now.solve(draw, effort), draw, margin)


def sweep(
    now: Situation, *, period: float = 40, effort: float = _EFFORT, margin: float = _MARGIN
) -> Chains:
    """As `greedy`, but listens to the oldest beams whenever one is `period` steps old."""
    if now.known.ages.max() < period:
        return greedy(now, effort=effort, margin=margin)
    oldest = np.argsort(-now.known.ages, kind="stable")[: now.config.n_chains]
    return oldest, even_bits(now.config)


def hold(now: Situation, *, effort: float = 1.0) -> Chains:
    """Keeps its first decision."""
    if now.known.bits.any():
        return present_chains(now.known, now.config)
    return greedy(now, effort=effort)


def random(now: Situation) -> Chains:
    """Random beams, with even bits."""
    return now.stream.permutation(now.config.n_codewords)[: now.config.n_chains], even_bits(
        now.config
    )


def first_candidates(now: Situation, *, margin: float = 0.1) -> Chains:
    """Takes the beams that head the list of `candidates`, with even bits."""
    found, n_chains = features(now.known.gains[None], now.config), now.config.n_chains
    offer = evenly(list_candidates(found, n_chains, n_chains)[0], now.config)
    return now.weigh(offer, now.known.gains, margin)


def planner(
    now: Situation,
    *,
    distance: float = 24.0,
    spread: float = 0.5,
    bonus: float = 0.05,
    margin: float = 0.15,
) -> Chains:
    """Trusts old magnitudes less and less, and phases never, and pays a bonus for stale beams."""
    if not now.stride:  # Then phases last too.
        return greedy(now, margin=margin)
    stale, levels = now.staleness(distance), (np.arange(QUANTILES) + 0.5) / QUANTILES
    kept = (1 - stale) * np.abs(now.known.gains) ** 2
    fresh = (spread**2 * stale * now.usual_energy())[..., None] * -np.log1p(-levels)
    amplitudes = np.sqrt(kept[..., None] + fresh)
    threshold = least_gain(now.switch_time, now.stride, margin)
    return planned(amplitudes, bonus * stale[:, 0], now.known, now.config, now.stream, threshold)


class Rule(NamedTuple):
    decide: Callable[..., Chains]
    reads: str | None = None  # the environment's property that takes the place of what is known
    # What takes the place of `decide` where new beams have a cost. It is shown the coming frames.
    plan: Callable[..., list[Chains]] | None = None

    @property
    def options(self) -> list[str]:
        return list(inspect.signature(self.decide).parameters)[1:]


TRACKING_RULES = {
    "genie": Rule(genie, "coming_gains", genie_ahead),
    "delayed": Rule(delayed, "true_gains"),
    "planner": Rule(planner),
    "thompson": Rule(thompson),
    "greedy": Rule(greedy),
    "sweep": Rule(sweep),
    "first-candidates": Rule(first_candidates),
    "hold": Rule(hold),
    "random": Rule(random),
}


class _Step(NamedTuple):
    """One step of a plan, with what the plan expects of it."""

    gains: ComplexArray
    held: BoolArray  # [N] as from `free_beams`
    chains: Chains

    def fits(self, known: Knowledge) -> bool:
        """At the start of an episode it never does, since only the first frame may be the same."""
        is_same = (self.held == free_beams(known)).all() and (self.gains == known.gains).all()
        return bool(is_same and known.bits.any())


class TrackingRule:
    """A fixed rule for the tracking environments, with the `predict` method of a trained model.

    Args:
        env: The tracking environment that is played, single or vector, wrapped or not.
        rule: A key of `TRACKING_RULES`. "genie" and "delayed" read the true channel from `env`.
        seed: The seed of the rule's random numbers.
        workers: The number of threads for a vector environment. By default, there is one per core.
        options: The rule's own, such as `effort` or `period`.

    Example:
        >>> env = gym.make("JBQA-Tracking-v1")
        >>> jbqa.TrackingRule(env, "greedy").predict(env.reset(seed=0)[0])[0].shape
        (16,)
    """

    def __init__(
        self,
        env: Any,
        rule: str = "greedy",
        seed: int = 0,
        *,
        workers: int | None = None,
        **options: float,
    ) -> None:
        refuse_swapped(env, str, "TrackingRule(env, rule)")
        self.name, self.seed = one_of("rule", rule, TRACKING_RULES), whole_number("seed", seed, 0)
        self._rule, self._env, self._seat = TRACKING_RULES[rule], env, TrackingSeat(env)
        self.workers, self.options = workers, options
        for name, value in options.items():
            one_of(f"option of {rule}:", name, self._rule.options)
            real_number(name, value, 1e-9 if name == "distance" else 0)
        if not hasattr(env, "action_space"):
            raise ValueError("A rule needs the environment itself, and not its config.")
        settings: TrackingSettings = per_env(env, "settings")[0]
        speed = math.fsum(settings.speed_range) / 2 if settings.speed_range else settings.speed
        self._stride = speed * settings.step_time
        self._plans: dict[int, dict[int, _Step]] = {}  # by the environment, and the steps left

    @property
    def plans_ahead(self) -> bool:
        """Whether one decision does the work of many steps."""
        return self._rule.plan is not None and self._seat.switch_time > 0

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        """The action for an observation, or a batch of actions for a batch. The rest is unused."""
        rows, is_batch = self._seat.read(observation)
        if self._rule.reads is not None:
            places = self._seat.locate(self._env, observation)
            truth = np.array(per_env(self._env, self._rule.reads))[places]
            rows = [known._replace(gains=gains) for known, gains in zip(rows, truth, strict=True)]
        if self.plans_ahead:
            decisions = self._follow_plans(rows, places)
        else:
            decisions = thread_map(self._decide, rows, self.workers)
        return self._seat.actions(decisions, [known.gains for known in rows], is_batch), None

    def _decide(self, known: Knowledge) -> Chains:
        return self._rule.decide(self._situation(known), **self.options)

    def _situation(self, known: Knowledge) -> Situation:
        stream = stream_of(known, self.seed)
        return Situation(known, self._seat.config, self._stride, stream, self._seat.switch_time)

    def _follow_plans(self, rows: list[Knowledge], places: IntArray) -> list[Chains]:
        """Each row's next chains. A row gets a new plan if it is not where its plan expects."""
        steps_left = per_env(self._env, "steps_left")
        known_at = dict(zip(places, rows, strict=True))
        lost = []
        for place, known in known_at.items():
            step = self._plans.get(place, {}).get(steps_left[place])
            if step is None or not step.fits(known):
                lost.append(place)
        futures = per_env(self._env, "future_gains") if lost else []
        plans = thread_map(
            lambda place: self._plan(known_at[place], futures[place], steps_left[place]),
            lost,
            self.workers,
        )
        self._plans.update(zip(lost, plans, strict=True))
        return [self._plans[place][steps_left[place]].chains for place in places]

    def _plan(self, known: Knowledge, frames: ComplexArray, steps_left: int) -> dict[int, _Step]:
        held, config = free_beams(known), self._seat.config
        if not steps_left:  # A vector environment ignores this action, and starts a new episode.
            return {0: _Step(known.gains, held, present_chains(known, config))}
        assert self._rule.plan is not None
        steps = {}
        for ahead, chains in enumerate(
            self._rule.plan(self._situation(known), frames, **self.options)
        ):
            steps[steps_left - ahead] = _Step(frames[ahead], held, chains)
            held = from_chains(*chains, config) > 0
        return steps
