"""Planning an episode whose frames are known, where new beams cost a part of a step's data.

A pool of beam sets is scored on the frames, and dynamic programming finds the best path through
it. The pool starts with each step's best set. It grows by local search over those stretches of
steps that are on the best path, or nearly so. The result is a good plan, and not a bound.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from jbqa_env import SystemConfig
from jbqa_env.base.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from jbqa_env.control.power import control_powers
from jbqa_env.runtime.threads import breathe
from jbqa_env.system.chains import Chains
from jbqa_env.system.scoring import Scores
from jbqa_oracle.tracking.planner import GUESSES, LARGEST_AMPLITUDE, Effort, improve
from jbqa_oracle.tracking.schedule import Rewards, best_path, best_through

_PASSES = 10  # over the episode, per unit of effort
_FIRST_LENGTHS = (4, 8, 16, 48)  # steps
_MARGIN = 5  # steps on each side of its stretch in which a set is scored, at least
_DETOUR = 0.02  # of a step's reward: by so much a stretch may miss the best path, and be tried
_KICK = 5  # beams that are replaced at random before a search
_FINALISTS = 3  # beam sets of each stretch, which are compared with their best bits in each step
_SEARCH = Effort(rounds=6, newcomers=12, finalists=20, careful=20)


class Pool:
    """Beam sets with their bits, and what the environment would pay for them in each step.

    Args:
        frames: the gains of the steps, [T, N, K].
        held: [N], the beams that are not new in the first step.
    """

    def __init__(
        self, frames: ComplexArray, held: BoolArray, switch_time: float, config: SystemConfig
    ) -> None:
        self.frames, self.held, self.switch_time, self.config = frames, held, switch_time, config
        self.members: list[Chains] = []
        self._rewards: dict[bytes, FloatArray] = {}  # [2, T] by each codeword's bits

    def add(self, chains: Chains, steps: range) -> None:
        """Score the chains in these steps, as far as the episode has them."""
        key = self._picks(chains).tobytes()
        if key not in self._rewards:
            self.members.append(chains)
            self._rewards[key] = np.full((2, len(self.frames)), -np.inf)
        rewards = self._rewards[key]
        new = [t for t in steps if 0 <= t < len(self.frames) and rewards[0, t] == -np.inf]
        if new:
            codewords, bits = (np.tile(each, (len(new), 1)) for each in chains)
            rewards[:, new] = self.paid(self.frames[new], codewords, bits)

    def paid(self, gains: ComplexArray, codewords: IntArray, bits: IntArray) -> FloatArray:
        """[2, n]: the rewards of chains [n, M] on gains [n or 1, N, K], kept and switched."""
        scores = control_powers(gains, codewords, bits, self.config).scores
        rates, present = (1 - self.switch_time) * scores.rates, np.asarray(gains.any(axis=1))
        switched = Scores.of(rates, scores.total_power, self.config, present)
        return np.array([scores.objective, switched.objective])

    def rewards(self) -> Rewards:
        return Rewards(*np.stack(list(self._rewards.values()), axis=-1))

    def beams(self) -> BoolArray:
        """[P, N]: which beams each member listens to."""
        return np.array([self._picks(chains) > 0 for chains in self.members])

    def free_after(self, held: BoolArray) -> BoolArray:
        """[..., P]: whether each member takes no new beam after the beams [..., N]."""
        new = (~held).astype(np.float32) @ self.beams().T.astype(np.float32)
        return np.asarray(new == 0)

    def best_path(self) -> IntArray:
        """[T]: the member of each step."""
        return best_path(self.rewards(), self.free_after(self.beams()), self.free_after(self.held))

    def _picks(self, chains: Chains) -> IntArray:
        picks = np.zeros(self.config.n_codewords, np.int64)
        picks[chains[0]] = chains[1]
        return picks


def plan_episode(
    pool: Pool, starts: Sequence[Chains], effort: float, stream: np.random.Generator
) -> list[Chains]:
    """The chains of every step, from good ones for each step alone."""
    count = len(pool.frames)
    pool.add(starts[0], range(count))
    for step, chains in enumerate(starts):
        pool.add(chains, range(step - 2, step + 3))
    for length in _FIRST_LENGTHS:
        for first in range(0, count, length):
            stretch = range(first, min(first + length, count))
            _search(pool, starts[stretch[len(stretch) // 2]], stretch)
    tries = np.zeros((count, count))
    for turn in range(math.ceil(effort * _PASSES)):
        for chains, stretch in _promising(pool, tries, stream):
            if turn % 2:
                chains = _kicked(chains, pool.config, stream)
            _search(pool, chains, stretch)
    changes = np.flatnonzero(np.diff(pool.beams()[pool.best_path()], axis=0).any(axis=1)) + 1
    for first, end in itertools.pairwise([0, *changes, count]):
        _add_best_bits(pool, range(first, end))
    path = pool.best_path()
    plan, held = [], pool.held
    for step, (member, beams) in enumerate(zip(path, pool.beams()[path], strict=True)):
        is_switch = bool((beams & ~held).any())
        plan.append(_with_best_bits(pool, pool.members[member], step, is_switch))
        held = beams
    return plan


def _promising(
    pool: Pool, tries: FloatArray, stream: np.random.Generator
) -> Iterator[tuple[Chains, range]]:
    """Stretches that cover the episode, each with its best set. Those often tried come last."""
    totals, sets = best_through(pool.rewards(), pool.free_after(pool.held))
    count = len(totals)
    unit = _DETOUR * abs(totals.max()) / count
    merits, is_open = totals - unit * (tries + stream.random(totals.shape)), np.ones(count, bool)
    while is_open.any():
        step = stream.choice(np.flatnonzero(is_open))
        around = merits[: step + 1, step:]
        first, beyond = np.unravel_index(around.argmax(), around.shape)
        last = step + beyond
        tries[first, last] += 1
        merits[first, last] -= unit
        is_open[first : last + 1] = False
        yield pool.members[sets[first, last]], range(first, last + 1)


def _search(pool: Pool, start: Chains, stretch: range) -> None:
    """Add the set that local search finds for a stretch. A long one is judged by a sample."""
    breathe()
    steps = stretch.start + (2 * np.arange(GUESSES) + 1) * len(stretch) // (2 * GUESSES)
    weights = 1 / np.bincount(steps)[steps]
    gains = np.moveaxis(pool.frames[steps], 0, -1)
    gains = gains / np.maximum(1, np.abs(gains) / LARGEST_AMPLITUDE)
    found = improve(
        gains, np.zeros(len(gains)), start, pool.config, _SEARCH, weights / weights.sum()
    )
    margin = max(_MARGIN, len(stretch) // 2)
    pool.add(found.chains, range(stretch.start - margin, stretch.stop + margin))


def _kicked(chains: Chains, config: SystemConfig, stream: np.random.Generator) -> Chains:
    codewords, awake = chains[0].copy(), np.flatnonzero(chains[1])
    others = np.setdiff1d(np.arange(config.n_codewords), codewords)
    count = min(_KICK, len(others), len(awake))
    codewords[stream.permutation(awake)[:count]] = stream.permutation(others)[:count]
    return codewords, chains[1]


def _add_best_bits(pool: Pool, stretch: range) -> None:
    """So far a member kept its bits through a stretch, which may have hidden the best beams."""
    for member in np.flatnonzero(np.isfinite(pool.rewards().kept[stretch]).any(axis=0)):
        pool.add(pool.members[member], stretch)
    ranking = np.argsort(-pool.rewards().kept[stretch].sum(axis=0), kind="stable")
    _, places = np.unique(pool.beams()[ranking], axis=0, return_index=True)
    for member in ranking[np.sort(places)[:_FINALISTS]]:
        chains = pool.members[member]
        for step in range(max(stretch.start - 1, 0), min(stretch.stop + 1, len(pool.frames))):
            pool.add(_with_best_bits(pool, chains, step, is_switch=False), range(step, step + 1))


def _with_best_bits(pool: Pool, chains: Chains, step: int, is_switch: bool) -> Chains:
    """Steepest ascent over one step's bits, which are free to change. The same chains are awake."""
    (codewords, bits), config = chains, pool.config
    changes = np.vstack([np.zeros(len(bits), np.int64), np.eye(len(bits), dtype=np.int64)])
    moves = (changes[:, None] - changes)[~np.eye(len(changes), dtype=bool)]
    fewest, most = config.bit_limits
    while True:
        trials = np.vstack([bits, bits + moves])
        fits = (fewest <= trials) & (trials <= most) & ((trials > 0) == (bits > 0))
        trials = trials[fits.all(axis=1) & (trials.sum(axis=1) <= config.bit_budget)]
        beams = np.broadcast_to(codewords, trials.shape)
        best = pool.paid(pool.frames[step][None], beams, trials)[int(is_switch)].argmax()
        if not best:
            return codewords, bits
        bits = trials[best]
