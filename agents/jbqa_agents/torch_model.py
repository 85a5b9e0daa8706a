"""The objective in PyTorch, for training without labels."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from jbqa_agents.torch_physics import (
    BitTable,
    Chains,
    detector_rates,
    mismatched_rates,
    mmse_rates,
    own_objective,
    utility,
)
from jbqa_env import Allocation, Problem, SystemConfig, open_source, optimize_power
from jbqa_env.base.arrays import ComplexArray, FloatArray
from jbqa_env.base.checks import whole_number
from jbqa_env.channels.channel_model import check_room
from jbqa_env.control.power_equations import equalized_powers
from jbqa_env.interface.features import features, standardized
from jbqa_env.system.beamspace import band_energy
from jbqa_env.system.chains import fit
from jbqa_env.system.config import config_of
from jbqa_env.system.consistency import check_same_system
from jbqa_env.system.consumption import adc_power, fixed_power
from jbqa_env.system.variations import check_supported

_FAINT = 1e-30


class TorchBatch(NamedTuple):
    """Fresh problems as tensors, as `TorchModel.batches` yields them.

    Attributes:
        problems: The n problems.
        gains: Shape [n, S, K], complex, as they are known. With F subcarriers, it is [n, F, S, K].
        true_gains: The gains to score on. They differ from `gains` if the channel is estimated.
        noise: Shape [n, S, S]. The covariance of the beams' noise, or None for orthonormal beams.
        features: Shape [n, S, 9], as in the observation "features".
        equalized_powers: Shape [n, K], in watts. Power control starts from these.

    Example:
        >>> next(jbqa.TorchModel().batches(4, seed=0)).features.shape
        torch.Size([4, 12, 9])
    """

    problems: list[Problem]
    gains: Tensor
    true_gains: Tensor
    noise: Tensor | None
    features: Tensor
    equalized_powers: Tensor

    @property
    def errors(self) -> Tensor | None:
        """[n, K]: each problem's `error_variance`, if the channels are estimated."""
        if self.problems[0].error_variance is None:
            return None
        return self.equalized_powers.new_tensor(np.array([p.error_variance for p in self.problems]))


class TorchModel(nn.Module):
    """The objective as a differentiable PyTorch module. It computes in the precision of its inputs.

    Call it with `gains` [n, S, K], a `selection` [n, S] from 0 to 1, real `bits` [n, S], and
    `powers` [n, K] in watts. The selection scales a beam's SNR and the power of its converters.
    With M ones in it and whole bits, the result is that of `evaluate`. It checks no constraint, and
    can far exceed any feasible allocation, so train on `rounded`.

    Args:
        config: The system. By default, it is `SystemConfig()`.

    Example:
        >>> import torch
        >>> model = jbqa.TorchModel()
        >>> batch, bits = next(model.batches(4, seed=0)), torch.full((4, 12), 3.0)
        >>> scores = torch.randn(4, 12, requires_grad=True)
        >>> model.rounded(batch.gains, scores, bits, batch.equalized_powers).sum().backward()
        >>> scores.grad.shape
        torch.Size([4, 12])
    """

    _place: Tensor

    def __init__(self, config: Any = None) -> None:
        super().__init__()
        self.config = config = SystemConfig() if config is None else config_of(config)
        check_supported("TorchModel", config)
        levels = np.arange(1, config.most_bits + 1)
        beta = config.distortion(levels)
        self._excess, self._watts = BitTable(beta / (1 - beta)), BitTable(adc_power(levels, config))
        self.register_buffer("_place", torch.empty(0), persistent=False)  # It follows `to`.

    def forward(
        self,
        gains: Tensor,
        selection: Tensor,
        bits: Tensor,
        powers: Tensor,
        noise: Tensor | None = None,
        present: Tensor | None = None,
        *,
        estimate: Tensor | None = None,
        errors: Tensor | None = None,
    ) -> Tensor:
        """The objective, [n].

        Args:
            noise: the beams' covariance, if they are not orthonormal.
            present: the users who count toward fairness, [n, K]. By default, those with any gain.
            estimate, errors: with `detector_csi="estimate"`, a batch's `gains` and `errors`, to
                score on its `true_gains`. With `errors` alone, it is what a solver plans with.
        """
        config = self.config
        rates = self.rates(gains, selection, bits, powers, noise, estimate=estimate, errors=errors)
        watts = self.total_power(*(each.to(rates.dtype) for each in (selection, bits, powers)))
        if config.objective is not None:
            return own_objective(config.objective, rates, watts)
        if present is None:
            present = (gains != 0).flatten(1, -2).any(dim=1)
        objective: Tensor = utility(rates, present, config) / watts**config.kappa
        return objective

    def rates(
        self,
        gains: Tensor,
        selection: Tensor,
        bits: Tensor,
        powers: Tensor,
        noise: Tensor | None = None,
        *,
        estimate: Tensor | None = None,
        errors: Tensor | None = None,
    ) -> Tensor:
        """Each user's, [n, K], in bit/s/Hz."""
        if self.config.detector_csi == "true":
            estimate = errors = None
        elif self.config.csi_error_db is not None and errors is None:
            raise ValueError("This detector needs estimate=batch.gains and errors=batch.errors.")
        self._check(gains, selection, bits, powers, noise)
        selection, bits, powers = (each.to(gains.real.dtype) for each in (selection, bits, powers))
        band = gains.reshape(len(gains), -1, *gains.shape[-2:])
        fractions = powers / powers.new_tensor(self.config.power_limits)
        selection, bits = self._awake(selection, bits)
        chains = Chains(selection, self._excess(bits), noise)
        if estimate is not None:
            known = estimate.reshape(band.shape)
            return mismatched_rates(
                self.config.detector, band, known, errors, fractions, chains
            ).to(powers.dtype)
        if errors is not None:  # The plan for an estimate, whose error counts as noise.
            fractions = fractions / (1 + (errors * fractions).sum(dim=1, keepdim=True))
        if self.config.detector == "mmse":
            return mmse_rates(band, fractions, chains)
        return detector_rates(self.config.detector, band, fractions, chains).to(powers.dtype)

    def total_power(self, selection: Tensor, bits: Tensor, powers: Tensor) -> Tensor:
        """P_C in watts, [n]."""
        config, (selection, bits) = self.config, self._awake(selection, bits)
        asleep = config.n_chains - selection.sum(dim=1) if config.n_sleepers else 0
        variable = powers.sum(dim=1) / config.amplifier_efficiency + (
            selection * self._watts(bits)
        ).sum(dim=1)
        watts: Tensor = variable + sum(fixed_power(config, asleep=asleep).values())
        return watts.clamp(min=1e-30)

    def round(self, scores: Tensor, bits: Tensor) -> tuple[Tensor, Tensor]:
        """A `selection` of the M highest scores [n, S], and whole bits within limits and budget.

        Gradients pass as through a sigmoid whose values sum to M, and through the unrounded bits.
        """
        config = self.config
        if not (scores.isfinite().all() and bits.isfinite().all()):
            raise ValueError("The scores or the bits are not finite. Has the training diverged?")
        order = scores.detach().argsort(dim=1, descending=True, stable=True)[:, : config.n_chains]
        hard = torch.zeros_like(scores).scatter(1, order, 1)
        real = bits.clamp(config.fewest_bits, config.most_bits).detach() + bits - bits.detach()
        surplus = ((hard * real).sum(dim=1, keepdim=True) - config.bit_budget).clamp(min=0)
        real = real - surplus / config.n_chains
        whole = real.detach().round().clamp(config.fewest_bits, config.most_bits)
        chains = order.cpu().numpy(), whole.gather(1, order).long().cpu().numpy()
        codewords, granted = fit(*chains, config.bit_limits, config.bit_budget, config.n_codewords)
        whole = whole.scatter(1, order.new_tensor(codewords), whole.new_tensor(granted))
        soft = _soft_selection(scores, config.n_chains)
        return hard + (soft - soft.detach()), whole + (real - real.detach())

    def rounded(
        self,
        gains: Tensor,
        scores: Tensor,
        bits: Tensor,
        powers: Tensor,
        noise: Tensor | None = None,
        **given: Tensor | None,
    ) -> Tensor:
        """The objective [n] of the feasible allocation that `round` makes, with gradients.

        A slope says little about a beam that is all on or all off. So each score's gradient comes
        from the objective with that beam, less that without it. The rest is as in `forward`.
        """
        selection, whole = self.round(scores, bits)
        hard, count = selection.detach(), selection.shape[1]
        value: Tensor = self(gains, hard, whole, powers, noise, **given)
        with torch.no_grad():
            named = given | {"gains": gains, "bits": whole, "powers": powers, "noise": noise}
            copies = {k: v.repeat_interleave(count, 0) for k, v in named.items() if v is not None}
            flipped = (hard[:, None] - torch.eye(count).to(hard)).abs().flatten(0, 1)
            worth = (self(selection=flipped, **copies).reshape(hard.shape) - value[:, None]) * (
                1 - 2 * hard
            )
        return torch.add(value, (worth * (selection - hard)).sum(dim=1))

    def _awake(self, selection: Tensor, bits: Tensor) -> tuple[Tensor, Tensor]:
        """Where chains may sleep, less than one bit counts as that part of a chain with one."""
        if not self.config.n_sleepers:
            return selection, bits
        return selection * bits.clamp(0, 1), bits.clamp(min=1)

    def batches(self, size: int, seed: int | None = None, **channels: Any) -> Iterator[TorchBatch]:
        """Fresh problems without end, in this module's precision and on its device.

        Args:
            seed: repeats the series. Without one, each call has its own.
            channels: `channels`, `key`, `axes` or `snr_range`, as for `open_source`.
        """
        source, place = open_source(self.config, **channels), self._place
        check_same_system(source.config, self.config, "source of channels", "model")
        check_room(source.config, whole_number("size", size, 1), source.config.n_paths, copies=4)
        streams = [np.random.default_rng(seed)] * size

        def tensor(values: Any) -> Tensor:
            kind = place.dtype.to_complex() if np.iscomplexobj(values) else place.dtype
            return torch.tensor(np.asarray(values), dtype=kind, device=place.device)

        for _ in itertools.count():
            config = source.config
            channels_drawn, snr_db = source.draw_rows(streams)
            problems = Problem.many(channels_drawn, config, snr_db)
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
            if values.is_complex() and name != "gains":
                raise ValueError(f"{name} must be real.")


def _soft_selection(scores: Tensor, count: int) -> Tensor:
    """Sigmoids of the scores less a threshold, which moves so as to keep their sum."""
    ranked = scores.detach().sort(dim=1, descending=True).values
    threshold = ranked[:, count - 1 : count + 1].mean(dim=1, keepdim=True)
    slopes = (soft := torch.sigmoid(scores.detach() - threshold)) * (1 - soft) + 1e-12
    shift = (slopes * (scores - scores.detach())).sum(dim=1, keepdim=True) / slopes.sum(
        dim=1, keepdim=True
    )
    return torch.sigmoid(scores - threshold - shift)


def _heard(gains: ComplexArray, problems: list[Problem]) -> ComplexArray:
    """A user who is present but on no codeword gets a gain without effect, so as to count."""
    shape = len(gains), *[1] * (gains.ndim - 2), -1
    present = np.reshape([problem.present for problem in problems], shape)
    return np.where(present & (np.abs(gains) < _FAINT), _FAINT, gains)


def _numbers(values: Tensor, count: int) -> FloatArray:
    array = torch.as_tensor(values).detach().cpu().double().numpy()
    if array.shape != (count,) or np.isnan(array).any():
        raise ValueError(f"Expected {count} numbers for one problem, not {array!r:.200}.")
    return array
