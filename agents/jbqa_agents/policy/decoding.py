"""From a score per codeword and resolution to feasible allocations, by dynamic programming.

An allocation is written as `picks`: each codeword's bits, or 0 where no awake chain has it. Its
score is the sum of its logits, and its probability is proportional to e^score among the feasible
ones. Where chains are unlike, feasible means within the widest of their limits, and `to_chains`
does the rest. Chains that are left over sleep, so the logit of 0 bits is not used.
"""

import functools
import math

import numpy as np

from jbqa_env import SystemConfig
from jbqa_env.base.arrays import FloatArray, IntArray
from jbqa_env.interface.actions import ASLEEP
from jbqa_env.runtime.compiler import kernel, subroutine

# Extra samples are there to differ from the first, so they come from a flatter distribution.
SAMPLING_TEMPERATURE = 1.5

_TRIES = 4  # draws for each distinct candidate
_NEGLIGIBLE = 30.0  # the log of a ratio of probabilities
_NO_DRAWS = np.empty((1, 0, 0))


def best_picks(logits: FloatArray, config: SystemConfig, fixed: IntArray | None = None) -> IntArray:
    """The likeliest allocations [n, S] for logits [n, S, B], among those that contain `fixed`."""
    return _decode_checked(logits, config, fixed, also_best=True)[:, 0]


def sample_picks(
    logits: FloatArray,
    config: SystemConfig,
    count: int,
    stream: np.random.Generator,
    fixed: IntArray | None = None,
) -> IntArray:
    """`count` exact draws for each problem, [n, count, S]."""
    uniforms = stream.random((len(logits), count, config.n_codewords))
    return _decode_checked(logits, config, fixed, uniforms)


def candidates(
    logits: FloatArray, config: SystemConfig, count: int, stream: np.random.Generator
) -> IntArray:
    """[count, S] for logits [S, B]: the likeliest allocation, and then draws."""
    draws = sample_picks(logits[None] / SAMPLING_TEMPERATURE, config, count - 1, stream)
    return np.concatenate([best_picks(logits[None], config), draws[0]])


def distinct_candidates(
    logits: FloatArray, config: SystemConfig, count: int, seed: int
) -> IntArray:
    """The same for logits [n, S, B], as [n·count, S], passing over draws that repeat.

    All problems share their uniform numbers, since seeding a stream takes longer than the draws.
    """
    uniforms = _uniforms(seed, _TRIES * (count - 1), config.n_codewords)
    draws = _decode_checked(logits / SAMPLING_TEMPERATURE, config, None, uniforms, also_best=True)
    return _first_distinct(draws, count)


@functools.lru_cache(maxsize=4)
def _uniforms(seed: int, count: int, n_codewords: int) -> FloatArray:
    return np.random.default_rng(seed).random((1, count, n_codewords))


def _decode_checked(
    logits: FloatArray,
    config: SystemConfig,
    fixed: IntArray | None,
    uniforms: FloatArray = _NO_DRAWS,
    also_best: bool = False,
) -> IntArray:
    options = np.zeros((*logits.shape[:-1], 1 + logits.shape[-1]))
    options[..., 1:] = logits
    if not math.isfinite(options.sum()):
        raise ValueError("The network's output is not finite. Its training has diverged.")
    fewest, asleep = config.fewest_bits, np.zeros(len(logits), np.int64)
    if fixed is not None:
        bits = np.array([ASLEEP, *range(fewest, config.most_bits + 1)])
        asleep = (fixed == ASLEEP).sum(1)
        options[(fixed[..., None] != 0) & (fixed[..., None] != bits)] = -np.inf
    picks = np.empty((len(logits), also_best + uniforms.shape[1], config.n_codewords), np.int64)
    if not decode(options, uniforms, asleep, limits_of(config), picks):
        raise ValueError("The picks in the observation cannot be completed in this system.")
    return picks


def limits_of(config: SystemConfig) -> tuple[int, int, int, int]:
    return config.n_chains, config.n_sleepers, config.fewest_bits, config.bit_budget


def options_of(picks: IntArray, config: SystemConfig) -> IntArray:
    """Each codeword's option: 0 is "off", and 1 + r is `fewest_bits` + r bits."""
    return np.where(picks > 0, picks - config.fewest_bits + 1, 0)


@kernel
def decode(
    options: FloatArray,
    uniforms: FloatArray,
    asleep: IntArray,
    limits: tuple[int, int, int, int],
    picks: IntArray,
) -> bool:
    """Fill picks [n, count, S], unless none are feasible. `asleep` [n] chains already are.

    They end with a draw for each row of `uniforms` [n or 1, draws, S]. One before is the best.
    """
    (count, n_codewords, n_options), (n_chains, n_sleepers, fewest, budget) = options.shape, limits
    n_best, terms = picks.shape[1] - uniforms.shape[1], np.empty(n_options)
    # table[s, c, b]: the total for filling c chains from codewords s and up, with b spare bits.
    spare = budget - n_chains * fewest
    table, sums = np.full((n_codewords + 1, n_chains + 1, spare + 1), -np.inf), np.empty(spare + 1)
    for row, draw in np.ndindex(count, picks.shape[1]):
        greedy, chains, bits = draw < n_best, n_chains - int(asleep[row]), spare
        if draw in (0, n_best):
            for left in range(n_sleepers + 1):
                table[n_codewords, left] = 0.0 if left + asleep[row] <= n_sleepers else -np.inf
            for s in range(n_codewords if n_sleepers else 0):
                options[row, s, 1] = -np.inf
            _tabulate(options[row], greedy, n_sleepers, table, sums)
        if table[0, chains, bits] == -np.inf:
            return False
        for s in range(n_codewords):
            _continuations(options[row, s], table[s + 1], chains, bits, terms)
            if greedy:
                option = int(terms.argmax())
            else:
                uniform = uniforms[row % len(uniforms), draw - n_best, s]
                option = _draw(terms, table[s, chains, bits], uniform)
            picks[row, draw, s] = option and fewest + option - 1
            if option:
                chains, bits = chains - 1, bits - (option - 1)
    return True


@subroutine
def _tabulate(
    options: FloatArray, greedy: bool, n_sleepers: int, table: FloatArray, sums: FloatArray
) -> None:
    """A total is the largest of its continuations if `greedy`, and else their log-sum-exp."""
    (n_codewords, n_options), n_chains, size = options.shape, table.shape[1] - 1, len(sums)
    for s in range(n_codewords - 1, -1, -1):
        for chains in range(
            max(0, n_chains - n_sleepers - s), min(n_chains, n_codewords - s + n_sleepers) + 1
        ):
            totals, usable = table[s, chains], n_options if chains else 1
            for bits in range(size):
                totals[bits], sums[bits] = -np.inf, 0.0
            for is_summing in range(2 - greedy):
                highest = -np.inf
                for option in range(usable):
                    if greedy and options[s, option] <= highest:  # It is worse, for more bits.
                        continue
                    highest = options[s, option] if option else highest
                    rest, extra = table[s + 1, chains - (option > 0)], max(option - 1, 0)
                    for bits in range(extra, size):
                        term = options[s, option] + rest[bits - extra]
                        if not is_summing:
                            totals[bits] = term if term > totals[bits] else totals[bits]
                        elif term > totals[bits] - _NEGLIGIBLE:
                            sums[bits] += math.exp(term - totals[bits])
            for bits in range(size):
                if sums[bits] > 1:
                    totals[bits] += math.log(sums[bits])


@subroutine
def _continuations(
    options: FloatArray, rest: FloatArray, chains: int, bits: int, terms: FloatArray
) -> None:
    terms[0] = options[0] + rest[chains, bits]
    for extra in range(len(options) - 1):
        fits = chains > 0 and extra <= bits
        terms[1 + extra] = options[1 + extra] + rest[chains - 1, bits - extra] if fits else -np.inf


@subroutine
def _draw(terms: FloatArray, log_total: float, uniform: float) -> int:
    chosen = 0
    for option in range(len(terms)):
        if terms[option] > log_total - _NEGLIGIBLE and uniform >= 0:
            chosen, uniform = option, uniform - math.exp(terms[option] - log_total)
    return chosen


@kernel
def _first_distinct(picks: IntArray, count: int) -> IntArray:
    """[n·count, S] of picks [n, more, S]. Where too few differ, the first fills up."""
    kept = np.empty((len(picks) * count, picks.shape[2]), np.int64)
    for row in range(len(picks)):
        own, found = kept[row * count : (row + 1) * count], 0
        for draw in range(picks.shape[1] + count):
            candidate, is_new = picks[row, draw if draw < picks.shape[1] else 0], found < count
            for earlier in range(found if draw < picks.shape[1] else 0):
                is_new = is_new and _differ(own[earlier], candidate)
            for s in range(len(candidate) if is_new else 0):
                own[found, s] = candidate[s]
            found += is_new
    return kept


@subroutine
def _differ(first: IntArray, second: IntArray) -> bool:
    s = 0
    while s < len(first) and first[s] == second[s]:
        s += 1
    return s < len(first)
