"""The dynamic program of `decoding` in torch, for where it needs a gradient or goes into ONNX."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from jbqa_env import SystemConfig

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
    chosen = torch.cat(options, 1)
    ranks = torch.arange(config.n_codewords, 0, -1, device=logits.device)
    urgency = (chosen > 0) * config.n_codewords + ranks  # Sleeping chains take the first free ones.
    codewords = urgency.topk(config.n_chains).indices
    codewords = codewords.sort().values if config.n_sleepers else codewords
    bits = (chosen.gather(1, codewords) - 1).clamp(min=0) + config.fewest_bits
    if not config.chains_are_alike:
        codewords, bits = _fit(codewords, bits, config)
    return torch.cat([codewords, bits - config.fewest_bits], 1)


def _fit(codewords: Tensor, bits: Tensor, config: SystemConfig) -> tuple[Tensor, Tensor]:
    """`system.chains.fit`, for codewords in ascending order. Keys are unique, so none tie."""
    n_chains, (fewest, most) = config.n_chains, torch.tensor(config.bit_limits, device=bits.device)
    chains, entries = torch.arange(n_chains, device=bits.device), torch.full_like(bits, -1)
    for entry in (chains - bits * n_chains).topk(n_chains).indices[..., None].unbind(1):
        ranks = torch.maximum(fewest, bits.gather(1, entry)) * 16 + most + 256 * (entries >= 0)
        chain = (ranks * n_chains - chains).argmin(1, keepdim=True)
        entries = torch.where(chains == chain, entry, entries)
    codewords, bits = codewords.gather(1, entries), bits.gather(1, entries)
    bits = torch.minimum(torch.maximum(bits, fewest), most)
    for _ in range(int(config.bit_limits[0].sum()) - n_chains * config.fewest_bits):
        ranks = (bits * config.n_codewords + codewords) * (bits > fewest)
        is_over = bits.sum(1, keepdim=True) > config.bit_budget
        bits = bits - ((chains == ranks.argmax(1, keepdim=True)) & is_over).long()
    return codewords, bits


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
    left = torch.arange(n_spares)[:, None] + torch.arange(n_resolutions - 1, -1, -1)
    return torch.cat([table[..., None], fewer[..., left] + scores[:, None, None]], -1)
