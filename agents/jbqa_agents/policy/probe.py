"""A differentiable look at what the MMSE receiver would do with a tentative allocation.

Whether a beam is worth a chain depends on the phases of all gains, through a matrix inverse that
a network would need very many rows to learn. The probe computes it. Nothing that it returns
changes when a user's or a beam's phase is rotated.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

EDGE_FEATURES, BEAM_FEATURES, USER_FEATURES = 6, 5, 4

EPSILON = 1e-6


class Gains(NamedTuple):
    """A batch of problems. Complex numbers are pairs of reals, as ONNX requires."""

    parts: Tensor  # [n, S, 2K] Re a, then Im a
    rotated: Tensor  # [n, S, 2K] the same of j·a
    energy: Tensor  # [n, S, K] |a|²
    heard: Tensor  # [n, K] Σ_s |a|²
    edges: Tensor  # [n, S, K, 2] the features that no allocation changes

    @classmethod
    def decode(cls, compressed: Tensor) -> "Gains":
        """From observations that are shaped [n, S, K, 2]."""
        magnitude = compressed.square().sum(-1, keepdim=True).sqrt().clamp(min=1e-20)
        real, imaginary = (compressed * (magnitude.sinh() / magnitude)).unbind(-1)
        energy = real.square() + imaginary.square()
        heard = energy.sum(1).clamp(min=1e-30)
        edges = torch.stack([magnitude[..., 0] / 2, (energy / heard[:, None]).sqrt()], -1)
        parts, rotated = torch.cat([real, imaginary], -1), torch.cat([-imaginary, real], -1)
        return cls(parts, rotated, energy, heard, edges)


class Findings(NamedTuple):
    edges: Tensor  # [n, S, K, EDGE_FEATURES]
    beams: Tensor  # [n, S, BEAM_FEATURES]
    users: Tensor  # [n, K, USER_FEATURES]
    served: Tensor  # [n, K] 1 - MSE
    beam_overlap: Tensor  # [n, S, S] from 0 to 1: how well one beam stands in for another
    user_overlap: Tensor  # [n, K, K] from 0 to 1: how much two users are confused


def probe(
    gains: Gains,
    gates: Tensor,
    excess: Tensor,
    log_powers: Tensor,
    invert: Callable[[Tensor], Tensor],
) -> Findings:
    """Listen to beam s with weight `gates[s]` and β / (1 - β) = `excess[s]`, at these powers."""
    n_users = log_powers.shape[-1]
    powers, amplitudes = log_powers.exp(), (log_powers / 2).exp()
    received = 1 + (gains.energy * powers[:, None]).sum(-1)
    whitening = (1 + excess * received).rsqrt()
    scale = whitening[..., None] * torch.cat([amplitudes, amplitudes], -1)[:, None]
    white, rotated = gains.parts * scale, gains.rotated * scale

    # The users' error covariance (I + Bᴴ·diag(gates)·B)⁻¹, as a real matrix of twice the size.
    rows = torch.cat([white, rotated], 1)
    gram = rows.mT @ (rows * torch.cat([gates, gates], -1)[..., None])
    covariance = invert(gram + torch.eye(2 * n_users, device=gram.device))
    errors = covariance.diagonal(dim1=1, dim2=2)[:, :n_users].clamp(EPSILON, 1.0)
    filters = white @ covariance

    match = _add_halves(filters * white)
    leverage = match.sum(-1).clamp(min=0)
    relief = _add_halves(filters.square()) / errors[:, None]
    if_added = relief / (1 + (1 - gates) * leverage)[..., None]
    if_dropped = relief / (1 - gates * leverage).clamp(min=1e-3)[..., None]
    changes = torch.stack([_add_halves(white.square()), if_added, if_dropped], -1).log1p()
    edges = torch.cat([gains.edges, changes, (match / (1 + leverage[..., None]))[..., None]], -1)

    beams = torch.stack([gates, leverage.log1p(), received.log() / 4], -1)
    beams = torch.cat([beams, changes[..., 1:].sum(2) / 2], -1)
    sinr_at_full_power = (1 - errors) / (errors * (powers + EPSILON))
    users = [-errors.log(), log_powers / 4, gains.heard.log1p() / 4, sinr_at_full_power.log1p() / 2]
    return Findings(
        edges,
        beams,
        torch.stack(users, -1),
        1 - errors,
        _normalized(_add_halves((filters @ rows.mT).square()), leverage),
        _normalized(_add_halves(covariance[:, :n_users].square()), errors),
    )


def _add_halves(values: Tensor) -> Tensor:
    first, second = values.chunk(2, -1)
    return first + second


def _normalized(squares: Tensor, diagonal: Tensor) -> Tensor:
    """Squared correlation coefficients, with zeros on the diagonal."""
    others = 1 - torch.eye(squares.shape[-1], device=squares.device)
    return squares * others / (diagonal[:, None] * diagonal[..., None] + EPSILON)
