"""The objective in PyTorch, for training without labels."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor, nn

from jbqa_env import Allocation, Problem, SystemConfig, open_source, optimize_power
from jbqa_env.base.arrays import ComplexArray, FloatArray
from jbqa_env.base.checks import whole_number
from jbqa_env.channels.channel_model import check_room
from jbqa_env.control.power_equations import equalized_powers
from jbqa_env.interface.features import features, standardized
from jbqa_env.system.beamspace import band_energy
from jbqa_env.system.chains import fit
from jbqa_env.system.config import config_of
from jbqa_env.system.consumption import adc_power, fixed_power
from jbqa_env.system.variations import check_supported

_FAINT = 1e-30


class TorchBatch(NamedTuple):
    """Fresh problems, and what a network and the model need of them."""

    problems: list[Problem]
    gains: Tensor  # [n, (F,) S, K] as they are known
    true_gains: Tensor  # to score on. They differ where the channel is estimated.
    noise: Tensor | None  # [n, S, S], unless the beams are orthonormal
    features: Tensor  # [n, S, 9] as `observation="features"` shows them
    equalized_powers: Tensor  # [n, K] W, where power control starts


class TorchModel(nn.Module):
    """`evaluate`, relaxed so that it has gradients. It computes in its inputs' precision.

    `selection` [n, S] runs from 0 to 1, and scales a beam's signal-to-noise ratio and its
    converters' watts. `bits` [n, S] are real, and `powers` [n, K] are in watts. With M ones in
    `selection`, zeros elsewhere, and whole bits, the results are `evaluate`'s. It checks no limit.
    """

    _place: Tensor

    def __init__(self, config: Any = None) -> None:
        super().__init__()
        self.config = config = SystemConfig() if config is None else config_of(config)
        check_supported("TorchModel", config)
        levels = np.arange(1, config.most_bits + 1)
        beta = config.distortion(levels)
        self._excess, self._watts = _Table(beta / (1 - beta)), _Table(adc_power(levels, config))
        self.register_buffer("_place", torch.empty(0), persistent=False)  # It follows `to`.

    def forward(
        self,
        gains: Tensor,
        selection: Tensor,
        bits: Tensor,
        powers: Tensor,
        noise: Tensor | None = None,
        present: Tensor | None = None,
    ) -> Tensor:
        """The objective, [n].

        Args:
            noise: the beams' covariance, if they are not orthonormal.
            present: the users who count toward fairness, [n, K]. By default, those with any gain.
        """
        config, rates = self.config, self.rates(gains, selection, bits, powers, noise)
        watts = self.total_power(*(each.to(rates.dtype) for each in (selection, bits, powers)))
        if config.objective is not None:
            return _own_objective(config.objective, rates, watts)
        if present is None:
            present = (gains != 0).flatten(1, -2).any(dim=1)
        objective: Tensor = _utility(rates, present, config) / watts**config.kappa
        return objective

    def rates(
        self,
        gains: Tensor,
        selection: Tensor,
        bits: Tensor,
        powers: Tensor,
        noise: Tensor | None = None,
    ) -> Tensor:
        """Each user's, [n, K], in bit/s/Hz."""
        self._check(gains, selection, bits, powers, noise)
        selection, bits, powers = (each.to(gains.real.dtype) for each in (selection, bits, powers))
        band = gains.reshape(len(gains), -1, *gains.shape[-2:])
        fractions = (powers / powers.new_tensor(self.config.power_limits))[:, None, None]
        received = 1 + ((band.real**2 + band.imag**2) * fractions).sum(dim=3).mean(dim=1)
        disturbed = 1 + self._excess(bits) * received
        weighted = (selection / disturbed)[:, None, :, None] * band
        if noise is not None:  # An unselected beam drops out of the others' noise too.
            eye = torch.eye(noise.shape[-1], device=noise.device)
            coupling = eye + (selection / disturbed)[..., None] * noise.to(band.dtype) * (1 - eye)
            weighted = torch.linalg.solve(coupling[:, None], weighted)
        # In this form no power is under a root, so its gradient is finite at zero.
        heard = band.mH @ weighted * fractions
        errors = torch.linalg.inv(torch.eye(heard.shape[-1], device=heard.device) + heard)
        captured = (errors * heard.mT).sum(dim=3).real
        sinr = captured / errors.diagonal(dim1=2, dim2=3).real
        return torch.log1p(sinr.clamp(min=0)).mean(dim=1) / math.log(2)

    def total_power(self, selection: Tensor, bits: Tensor, powers: Tensor) -> Tensor:
        """P_C in watts, [n]."""
        sent = powers.sum(dim=1) / self.config.amplifier_efficiency
        return (
            sent
            + (selection * self._watts(bits)).sum(dim=1)
            + sum(fixed_power(self.config).values())
        )

    def batches(self, size: int, seed: int = 0, **channels: Any) -> Iterator[TorchBatch]:
        """Fresh problems without end, in this module's precision and on its device.

        Args:
            channels: `channels`, `key`, `axes` or `snr_range`, as for `open_source`.
        """
        source, place = open_source(self.config, **channels), self._place
        check_room(source.config, whole_number("size", size, 1), source.config.n_paths, copies=4)
        streams = [np.random.default_rng(seed)] * size

        def tensor(values: Any) -> Tensor:
            kind = place.dtype.to_complex() if np.iscomplexobj(values) else place.dtype
            return torch.tensor(np.asarray(values), dtype=kind, device=place.device)

        for _ in itertools.count():
            config = source.config
            problems = Problem.many(
                source.draw_channels(streams), config, source.draw_snr_db(streams)
            )
            gains = np.array([problem.gains for problem in problems])
            levels = equalized_powers(np.sqrt(band_energy(gains, config)) + 0j, config.n_chains)
            yield TorchBatch(
                problems,
                tensor(_heard(gains, problems)),
                tensor(_heard(np.array([problem.true_gains for problem in problems]), problems)),
                None if config.has_orthogonal_beams else tensor([p.beam_noise for p in problems]),
                tensor(standardized(features(gains, config))).reshape(size, config.n_codewords, -1),
                tensor(levels * config.power_limits),
            )

    def allocation(
        self, problem: Problem, selection: Tensor, bits: Tensor, powers: Tensor | None = None
    ) -> Allocation:
        """A feasible allocation from one problem's soft outputs: [S], [S] and perhaps [K].

        The M codewords of highest `selection` get their rounded bits, trimmed to the limits and the
        budget. Without `powers`, power control finds them.
        """
        config = problem.config
        scores, wishes = (_numbers(each, config.n_codewords) for each in (selection, bits))
        chosen = np.argsort(-scores, kind="stable")[: config.n_chains]
        whole = np.rint(wishes[chosen].clip(config.fewest_bits, config.most_bits)).astype(np.int64)
        chains = fit(chosen, whole, config.bit_limits, config.bit_budget, config.n_codewords)
        if powers is None:
            return optimize_power(problem, *chains)
        return Allocation(*chains, _numbers(powers, config.n_users).clip(0, config.power_limits))

    def _check(
        self, gains: Tensor, selection: Tensor, bits: Tensor, powers: Tensor, noise: Tensor | None
    ) -> None:
        config, count = self.config, len(gains)
        if not (isinstance(gains, Tensor) and gains.is_complex()):
            raise ValueError("gains must be a complex tensor, such as a batch of problem.gains.")
        if noise is None and not config.has_orthogonal_beams:
            raise ValueError("These beams are not orthogonal. Give their covariance, batch.noise.")
        shapes = {
            "gains": (gains, config.gains_shape),
            "selection": (selection, (config.n_codewords,)),
            "bits": (bits, (config.n_codewords,)),
            "powers": (powers, (config.n_users,)),
        }
        for name, (values, shape) in shapes.items():
            if values.shape != (count, *shape):
                raise ValueError(f"{name} has shape {tuple(values.shape)}, not {(count, *shape)}.")


def _heard(gains: ComplexArray, problems: list[Problem]) -> ComplexArray:
    """A user who is present but on no codeword gets a gain without effect, so as to count."""
    shape = len(gains), *[1] * (gains.ndim - 2), -1
    present = np.reshape([problem.present for problem in problems], shape)
    return np.where(present & (np.abs(gains) < _FAINT), _FAINT, gains)


class _Table:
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


def _utility(rates: Tensor, present: Tensor, config: SystemConfig) -> Tensor:
    """As `jbqa_env.system.objective.utility`. A rate of zero is kept out of the logarithms."""
    floors = rates.new_tensor(np.full(config.n_users, config.min_rate))
    is_short = present & (rates < floors)
    shortfall = torch.where(is_short, rates / floors.clamp(min=1e-30), 1).prod(dim=1)
    if not config.fairness:
        return rates.sum(dim=1) * shortfall
    served, order = present & (rates > torch.finfo(rates.dtype).tiny ** 0.5), 1 - config.fairness
    logs, count = torch.log(torch.where(served, rates, 1)), present.sum(dim=1).to(rates.dtype)
    if order == 0:
        mean = logs.sum(dim=1) / count
    else:  # Around its largest term, so that nothing overflows, nor cancels near α = 1.
        terms = torch.where(served, order * logs, -torch.inf)
        peak = terms.amax(dim=1, keepdim=True).detach().nan_to_num(neginf=0)
        rest = torch.where(present, torch.expm1(terms - peak), 0).sum(dim=1) / count
        mean = (peak[:, 0] + torch.log1p(torch.where(served.any(dim=1), rest, 0))) / order
    is_positive = served.any(dim=1) if order > 0 else (served == present).all(dim=1)
    utility: Tensor = count * mean.exp() * is_positive * shortfall
    return utility


def _own_objective(function: Any, rates: Tensor, watts: Tensor) -> Tensor:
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


def _numbers(values: Tensor, count: int) -> FloatArray:
    array = torch.as_tensor(values).detach().cpu().double().numpy()
    if array.shape != (count,) or np.isnan(array).any():
        raise ValueError(f"Expected {count} numbers for one problem, not {array!r:.200}.")
    return array
