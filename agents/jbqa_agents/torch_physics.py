"""Rates and objectives in PyTorch, for `TorchModel`. `jbqa_env.system` has their NumPy forms.

Gains are [n, F, S, K], and powers are fractions of the limits, [n, K].
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from jbqa_env import SystemConfig
from jbqa_env.base.arrays import FloatArray
from jbqa_env.system.objective import OUTAGE_MARGIN

_UNSELECTED = 1e-26  # stands in for zero under a root, whose slope is infinite there


class Chains(NamedTuple):
    selection: Tensor  # [n, S]
    excess: Tensor  # [n, S] β / (1 - β)
    noise: Tensor | None  # [n, S, S]

    def disturbed(self, gains: Tensor, powers: Tensor) -> Tensor:
        """[n, S]: each beam's thermal and quantization noise."""
        energy = (gains.real**2 + gains.imag**2) * powers[:, None, None]
        return 1 + self.excess * (1 + energy.sum(dim=3).mean(dim=1))


def mmse_rates(gains: Tensor, powers: Tensor, chains: Chains) -> Tensor:
    weights = chains.selection / chains.disturbed(gains, powers)
    weighted = weights[:, None, :, None] * gains
    if chains.noise is not None:  # An unselected beam drops out of the others' noise too.
        eye = torch.eye(gains.shape[2], device=gains.device)
        coupling = eye + weights[..., None] * chains.noise.to(gains.dtype) * (1 - eye)
        weighted = torch.linalg.solve(coupling[:, None], weighted)
    # In this form no power is under a root, so its gradient is finite at zero.
    heard = gains.mH @ weighted * powers[:, None, None]
    errors = torch.linalg.inv(torch.eye(heard.shape[-1], device=heard.device) + heard)
    captured = (errors * heard.mT).sum(dim=3).real
    return _mean_rates(captured / errors.diagonal(dim1=2, dim2=3).real)


def detector_rates(detector: str, gains: Tensor, powers: Tensor, chains: Chains) -> Tensor:
    """Behind any detector, in double precision."""
    return mismatched_rates(detector, gains, gains, None, powers, chains)


def mismatched_rates(
    detector: str,
    gains: Tensor,
    known: Tensor,
    errors: Tensor | None,
    powers: Tensor,
    chains: Chains,
) -> Tensor:
    """The same where the detector is built from `known` gains, and counts their errors as noise."""
    powers = powers.double()
    planned = (
        powers if errors is None else powers / (1 + (errors * powers).sum(dim=1, keepdim=True))
    )
    filters, meets = _filters(detector, *_after_converters(known, planned, chains), planned)
    quantized, disturbed = _after_converters(gains, powers, chains)
    overlaps = filters.mH @ quantized
    heard = (overlaps.real**2 + overlaps.imag**2) * powers[:, None, None]
    unwanted = (heard * meets).sum(dim=3) + (filters.conj() * (disturbed @ filters)).real.sum(dim=2)
    return _mean_rates(heard.diagonal(dim1=2, dim2=3) / torch.where(unwanted > 0, unwanted, 1))


def _after_converters(gains: Tensor, powers: Tensor, chains: Chains) -> tuple[Tensor, Tensor]:
    """The gains there, and the covariance [n, 1, S, S] of all else."""
    gains, passed = gains.to(torch.complex128), 1 / (1 + chains.excess.double())
    scale = passed * (chains.selection.double() + _UNSELECTED).sqrt()
    disturbed = torch.diag_embed(passed**2 * chains.disturbed(gains, powers)) + 0j
    if chains.noise is not None:
        others = 1 - torch.eye(gains.shape[2], device=gains.device)
        disturbed = disturbed + scale[..., None] * chains.noise * others * scale[:, None]
    return scale[:, None, :, None] * gains, disturbed[:, None]


def _filters(
    detector: str, quantized: Tensor, disturbed: Tensor, powers: Tensor
) -> tuple[Tensor, Tensor]:
    """As columns, and [..., K, K] whether user k meets user j."""
    count, sent = powers.shape[1], powers[:, None, None]
    meets = ~torch.eye(count, dtype=torch.bool, device=powers.device)
    if detector == "mrc":
        return quantized, meets
    if detector == "zf":
        return torch.linalg.pinv(quantized * (sent > 0), rtol=1e-11).mH, meets
    white = torch.linalg.solve(disturbed, quantized)
    gram, eye = quantized.mH @ white, torch.eye(count, device=powers.device)
    if detector == "mmse":
        return white @ torch.linalg.inv(eye + sent.mT * gram), meets
    strength = (sent * quantized.abs() ** 2).sum(dim=2)
    places = strength.argsort(dim=2, descending=True, stable=True).argsort(dim=2)
    meets = places[..., :, None] < places[..., None, :]
    later = torch.linalg.inv(eye + (sent * meets)[..., None] * gram[:, :, None])  # for each user
    return white @ later.diagonal(dim1=2, dim2=4), meets


def _mean_rates(sinr: Tensor) -> Tensor:
    return torch.log1p(sinr.clamp(min=0)).mean(dim=1) / math.log(2)


def utility(rates: Tensor, present: Tensor, config: SystemConfig) -> Tensor:
    """As `jbqa_env.system.objective.utility`. A rate of zero is kept out of the logarithms."""
    floors = rates.new_tensor(np.full(config.n_users, config.min_rate))
    is_short = present & (rates < floors)
    shortfall = torch.where(is_short, rates / floors.clamp(min=1e-30), 1).prod(dim=1)
    if config.admits:
        is_out = rates < floors * (1 - OUTAGE_MARGIN)
        present, shortfall = present & ~is_out, 0.5 ** is_out.sum(dim=1).to(rates.dtype)
    if not config.fairness:
        return (rates * present).sum(dim=1) * shortfall
    served, order = present & (rates > torch.finfo(rates.dtype).tiny ** 0.5), 1 - config.fairness
    logs = torch.log(torch.where(served, rates, 1))
    count = present.sum(dim=1).clamp(min=1).to(rates.dtype)
    if order == 0:
        mean = logs.sum(dim=1) / count
    else:  # Around its largest term, so that nothing overflows, nor cancels near α = 1.
        terms = torch.where(served, order * logs, -torch.inf)
        peak = terms.amax(dim=1, keepdim=True).detach().nan_to_num(neginf=0)
        rest = torch.where(present, torch.expm1(terms - peak), 0).sum(dim=1) / count
        mean = (peak[:, 0] + torch.log1p(torch.where(served.any(dim=1), rest, 0))) / order
    is_positive = (
        served.any(dim=1) if order > 0 else (served == present).all(dim=1) & present.any(dim=1)
    )
    value: Tensor = count * mean.exp() * is_positive * shortfall
    return value


def own_objective(function: Any, rates: Tensor, watts: Tensor) -> Tensor:
    try:
        # A root has an infinite slope at zero, which would make every gradient NaN.
        values = function(
            torch.where(rates > torch.finfo(rates.dtype).tiny ** 0.5, rates, rates.detach()), watts
        )
    except (TypeError, RuntimeError) as error:
        values = error
    if not (isinstance(values, Tensor) and values.shape == watts.shape):
        raise ValueError(
            f"For TorchModel, objective must map tensors to a tensor [n], not {values!r:.200}. "
            "Use what NumPy and torch share, as in (rates ** 0.5).sum(-1) / watts."
        )
    return values


class BitTable:
    """Values at 1, 2, ... bits, with a smooth curve through their logarithms, and straight ends."""

    def __init__(self, values: FloatArray) -> None:
        logs = np.log(np.maximum(values, 1e-30))
        logs = logs.repeat(2) if len(logs) == 1 else logs
        cubics = PchipInterpolator(np.arange(len(logs)), logs)
        first, last = cubics([0, len(logs) - 1], nu=1)
        before, after = [0, 0, first, logs[0] - first], [0, 0, last, logs[-1]]
        self._pieces = np.vstack([before, cubics.c.T, after])  # Piece b begins at b bits.

    def __call__(self, bits: Tensor) -> Tensor:
        piece = bits.detach().floor().nan_to_num().clamp(0, len(self._pieces) - 1)
        a, b, c, d = bits.new_tensor(self._pieces)[piece.long()].unbind(dim=-1)
        offset = bits - piece
        return torch.exp(((a * offset + b) * offset + c) * offset + d)
