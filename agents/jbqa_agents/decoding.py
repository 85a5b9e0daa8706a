"""From a score per codeword and resolution to feasible allocations, by dynamic programming.

An allocation is written as `picks`: each codeword's bits, or 0 where no chain takes it. Its score
is the sum of its logits, and its probability is proportional to e^score among the feasible ones.
"""

import math

import numpy as np

from jbqa_env import SystemConfig
from jbqa_env.actions import from_chains, to_chains
from jbqa_env.arrays import FloatArray, IntArray, plain
from jbqa_env.kernels.compiler import kernel, subroutine

__all__ = ["best_picks", "from_chains", "sample_picks", "to_chains"]


def best_picks(logits: FloatArray, config: SystemConfig, fixed: IntArray | None = None) -> IntArray:
    """The likeliest allocations [n, S] for logits [n, S, B], among those that contain `fixed`."""
    return _decode_checked(logits, config, fixed, np.empty((len(logits), 0, 0)))[:, 0]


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


def _decode_checked(
    logits: FloatArray, config: SystemConfig, fixed: IntArray | None, uniforms: FloatArray
) -> IntArray:
    if not np.isfinite(logits).all():
        raise ValueError("The network's output is not finite. Its training has diverged.")
    # Option 0 is "off", and option 1 + r is min_bits + r bits.
    options = np.concatenate([np.zeros_like(logits[..., :1]), logits], axis=-1, dtype=float)
    bits = np.array([0, *range(config.min_bits, config.max_bits + 1)])
    if fixed is not None:
        options[(fixed[..., None] > 0) & (fixed[..., None] != bits)] = -np.inf
    spare = config.bit_budget - config.n_chains * config.min_bits
    chosen = _decode(plain(options, float), uniforms, config.n_chains, spare)
    if (chosen < 0).any():
        raise ValueError("The picks in the observation cannot be completed in this system.")
    return np.asarray(bits[chosen])


@kernel
def _decode(options: FloatArray, uniforms: FloatArray, n_chains: int, spare: int) -> IntArray:
    """An option per codeword, or -1 if none is feasible. Without uniform numbers, the best."""
    count, n_codewords, n_options = options.shape
    greedy = uniforms.size == 0
    chosen = np.full((count, 1 if greedy else uniforms.shape[1], n_codewords), -1)
    # table[s, c, b]: the total for filling c chains from codewords s and up, with b spare bits.
    table = np.full((n_codewords + 1, n_chains + 1, spare + 1), -np.inf)
    table[n_codewords, 0] = 0.0
    terms = np.empty(n_options)
    for row in range(count):
        for s in range(n_codewords - 1, -1, -1):
            for chains in range(max(0, n_chains - s), min(n_chains, n_codewords - s) + 1):
                for bits in range(spare + 1):
                    _continuations(options[row, s], table[s + 1], chains, bits, terms)
                    table[s, chains, bits] = terms.max() if greedy else _log_sum_exp(terms)
        for draw in range(chosen.shape[1] if table[0, n_chains, spare] > -np.inf else 0):
            chains, bits = n_chains, spare
            for s in range(n_codewords):
                _continuations(options[row, s], table[s + 1], chains, bits, terms)
                if greedy:
                    option = int(terms.argmax())
                else:
                    option = _draw(terms, table[s, chains, bits], uniforms[row, draw, s])
                chosen[row, draw, s] = option
                if option:
                    chains, bits = chains - 1, bits - (option - 1)
    return chosen


@subroutine
def _continuations(
    options: FloatArray, rest: FloatArray, chains: int, bits: int, terms: FloatArray
) -> None:
    terms[0] = options[0] + rest[chains, bits]
    for extra in range(len(options) - 1):
        fits = chains > 0 and extra <= bits
        terms[1 + extra] = options[1 + extra] + rest[chains - 1, bits - extra] if fits else -np.inf


@subroutine
def _log_sum_exp(terms: FloatArray) -> float:
    largest, total = max(terms), 0.0
    for term in terms:
        if term > largest - 30:
            total += math.exp(term - largest)
    return float(largest + math.log(total)) if total else -np.inf


@subroutine
def _draw(terms: FloatArray, log_total: float, uniform: float) -> int:
    chosen = 0
    for option in range(len(terms)):
        if terms[option] > -np.inf and uniform >= 0:
            chosen, uniform = option, uniform - math.exp(terms[option] - log_total)
    return chosen
