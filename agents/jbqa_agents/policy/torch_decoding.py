"""The dynamic program of `decoding` in torch, for a gradient, for a GPU, and for ONNX."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from jbqa_env import SystemConfig
from jbqa_env.system.chains import fit

_IMPOSSIBLE = -1e9  # Finite, because -inf would make the gradient NaN.


def log_partition(logits: Tensor, config: SystemConfig) -> Tensor:
    """ln Σ e^score over the feasible allocations, [n], for logits [n, S, B]."""
    table = _last_table(logits, config)
    for scores in _awake(logits, config).unbind(1):
        table = _continuations(table, scores).logsumexp(-1)
    return table[:, -1, -1]


def best_action(logits: Tensor, config: SystemConfig) -> Tensor:
    """The JBQA-v0 action [n, 2M] of the likeliest feasible allocation."""
    table, choices = _last_table(logits, config), []
    for scores in reversed(_awake(logits, config).unbind(1)):
        table, choice = _continuations(table, scores).max(-1)
        choices.append(choice.flatten(1))
    # A state is chains·(spare + 1) + bits, and the walk begins with all of both in hand.
    _, n_counts, n_spares = table.shape
    state, options = torch.full_like(choices[0][:, :1], n_counts * n_spares - 1), []
    for choice in reversed(choices):
        options.append(option := choice.gather(1, state))
        state = torch.where(option > 0, state - n_spares - (option - 1), state)
    codewords, bits = chains_of(torch.cat(options, 1), config)
    return torch.cat([codewords, bits - config.fewest_bits], 1)


def sample_options(
    logits: Tensor, config: SystemConfig, count: int, generator: torch.Generator
) -> Tensor:
    """`count` exact draws for each problem, as `options_of` their picks, [n, count, S]."""
    logits, tables = _awake(logits, config), [_last_table(logits, config)]
    for scores in reversed(logits[:, 1:].unbind(1)):
        tables.append(_continuations(tables[-1], scores).logsumexp(-1))
    _, n_counts, n_spares = tables[0].shape
    state = torch.full((len(logits), count, 1), n_counts * n_spares - 1, device=logits.device)
    options = []
    for table, scores in zip(reversed(tables), logits.unbind(1), strict=True):
        terms = _continuations(table, scores).flatten(1, 2).take_along_dim(state, 1)
        uniforms = torch.rand(terms.shape, generator=generator, device=terms.device)
        gumbel = -(-uniforms.clamp(min=1e-20).log()).log()
        options.append(option := (terms + gumbel).argmax(2, keepdim=True))
        state = torch.where(option > 0, state - n_spares - (option - 1), state)
    return torch.cat(options, 2)


def chains_of(options: Tensor, config: SystemConfig) -> tuple[Tensor, Tensor]:
    """The codewords and bits [n, M] of each codeword's option [n, S], as `to_chains` gives them."""
    ranks = torch.arange(config.n_codewords, 0, -1, device=options.device)
    urgency = (options > 0) * config.n_codewords + ranks  # Sleepers take the first free codewords.
    codewords = urgency.topk(config.n_chains).indices
    codewords = codewords.sort().values if config.n_sleepers else codewords
    bits = (options.gather(1, codewords) - 1).clamp(min=0) + config.fewest_bits
    if config.chains_are_alike:
        return codewords, bits
    return fit(codewords, bits, config.bit_limits, config.bit_budget, config.n_codewords)


def _last_table(logits: Tensor, config: SystemConfig) -> Tensor:
    """[n, M + 1, spare + 1]: with no codeword left, only chains that may sleep can be left over."""
    spare = config.bit_budget - config.n_chains * config.fewest_bits
    no_chains = torch.zeros_like(logits[:, :1, :1]).expand(-1, 1 + config.n_sleepers, spare + 1)
    return pad(no_chains, (0, 0, 0, config.n_chains - config.n_sleepers), value=_IMPOSSIBLE)


def _awake(logits: Tensor, config: SystemConfig) -> Tensor:
    return pad(logits[..., 1:], (1, 0), value=_IMPOSSIBLE) if config.n_sleepers else logits


def _continuations(table: Tensor, scores: Tensor) -> Tensor:
    """[n, M + 1, spare + 1, 1 + B]: the total after each option for one more codeword."""
    n_spares, n_resolutions = table.shape[-1], scores.shape[-1]
    fewer = pad(table[:, :-1], (n_resolutions - 1, 0, 1, 0), value=_IMPOSSIBLE)
    spares = torch.arange(n_spares, device=table.device)
    left = spares[:, None] + torch.arange(n_resolutions - 1, -1, -1, device=table.device)
    return torch.cat([table[..., None], fewer[..., left] + scores[:, None, None]], -1)
