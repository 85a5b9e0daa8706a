"""The objective in PyTorch, for training without labels."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from jbqa_agents.bit_tables import BitTable
from jbqa_env import Allocation, Problem, SystemConfig, open_source, optimize_power
from jbqa_env.base.array_api import AnyArray, beside, is_tensor, namespace
from jbqa_env.base.arrays import FloatArray, from_tensors
from jbqa_env.base.checks import whole_number
from jbqa_env.control.power import control
from jbqa_env.control.power_equations import equalized_powers
from jbqa_env.devices.sources import Batches
from jbqa_env.interface.features import features, standardized
from jbqa_env.system.beamspace import band_energy
from jbqa_env.system.chains import fit
from jbqa_env.system.config import config_of
from jbqa_env.system.consistency import check_same_system
from jbqa_env.system.consumption import adc_power, total_power
from jbqa_env.system.objective import objective_of
from jbqa_env.system.problem_array import ProblemArray
from jbqa_env.system.scoring import rates_on
from jbqa_env.system.stack import Stack
from jbqa_env.system.variations import ON_A_DEVICE, check_supported, supports

_FAINT = 1e-30


class TorchBatch(NamedTuple):
    """Fresh problems as tensors, as `TorchModel.batches` yields them.

    Attributes:
        problems: The n problems, each of which is made when you ask for it.
        gains: Shape [n, S, K], complex, as they are known. With F subcarriers, it is [n, F, S, K].
        true_gains: The gains to score on. They differ from `gains` if the channel is estimated.
        noise: Shape [n, S, S]. The covariance of the beams' noise, or None for orthonormal beams.
        features: Shape [n, S, 9], as in the observation "features".
        equalized_powers: Shape [n, K], in watts. Power control starts from these.

    Example:
        >>> next(jbqa.TorchModel().batches(4, seed=0)).features.shape
        torch.Size([4, 12, 9])
    """

    problems: Sequence[Problem]
    gains: Tensor
    true_gains: Tensor
    noise: Tensor | None
    features: Tensor
    equalized_powers: Tensor

    @property
    def errors(self) -> Tensor | None:
        """[n, K]: each problem's `error_variance`, if the channels are estimated."""
        problems = self.problems
        assert isinstance(problems, ProblemArray)
        if problems.config.csi_error_db is None:
            return None
        return self.equalized_powers.new_tensor(problems.posed.error_variance)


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
            return _own_objective(config.objective, rates, watts)
        objective: Tensor = objective_of(
            rates, watts, config, _present(gains) if present is None else present
        )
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
        config, dtype = self.config, gains.real.dtype
        if config.detector != "mmse" or estimate is not None:  # An error in a filter then matters.
            gains = gains.to(torch.complex128)
        selection, bits, powers = (each.to(gains.real.dtype) for each in (selection, bits, powers))
        errors = None if errors is None else errors.to(powers.dtype)
        noise, estimate = (x if x is None else x.to(gains.dtype) for x in (noise, estimate))
        selection, bits = self._awake(selection, bits)
        excess, fractions = self._excess(bits), powers / beside(powers, config.power_limits)
        beta = excess / (1 + excess)
        rates: Tensor = rates_on(gains, noise, beta, fractions, config, estimate, errors, selection)
        return rates.to(dtype)

    def total_power(self, selection: Tensor, bits: Tensor, powers: Tensor) -> Tensor:
        """P_C in watts, [n]."""
        config, (selection, bits) = self.config, self._awake(selection, bits)
        asleep = config.n_chains - selection.sum(dim=1) if config.n_sleepers else 0
        watts: Tensor = total_power(selection * self._watts(bits), powers, asleep, config)
        return watts.clamp(min=1e-30)

    @torch.no_grad()
    def optimize_power(
        self,
        gains: Tensor,
        selection: Tensor,
        bits: Tensor,
        noise: Tensor | None = None,
        *,
        errors: Tensor | None = None,
    ) -> Tensor:
        """The environment's power control: watts [n, K], without gradients.

        `selection` and `bits` are as `round` gives them. The arguments are those of `forward`. For
        the sum rate on a flat, known channel, it runs on the tensors' device.
        """
        config = self.config
        self._check(gains, selection, bits, bits.new_zeros(len(gains), config.n_users), noise)
        if config.detector_csi == "estimate" and config.csi_error_db is not None and errors is None:
            raise ValueError("This detector needs errors=batch.errors.")
        chosen = selection.argsort(dim=1, descending=True, stable=True)[:, : config.n_chains]
        chains = self._fit(chosen, bits.nan_to_num().round().clamp(0, config.most_bits))
        arrays: Any = [gains, gains, noise, _present(gains), errors]
        if gains.is_cpu or not supports(ON_A_DEVICE, config):
            arrays, chains = list(map(from_tensors, arrays)), from_tensors(chains)
        stack = Stack(config, arrays[0], arrays[0], *arrays[2:])
        return torch.as_tensor(control(stack, *chains).powers).to(gains.real)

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
        codewords, granted = self._fit(order, whole)
        whole = whole.scatter(1, codewords, granted.to(whole.dtype))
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

    def _fit(self, codewords: Tensor, bits: Tensor) -> tuple[Any, Any]:
        """Feasible chains [n, M] on these codewords, from each codeword's whole bits [n, S]."""
        config, wished = self.config, bits.gather(1, codewords).long()
        return fit(codewords, wished, config.bit_limits, config.bit_budget, config.n_codewords)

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
        config, size = source.config, whole_number("size", size, 1)
        batches, stream = Batches(source, place.device, place.dtype), np.random.default_rng(seed)

        def tensor(values: AnyArray) -> Tensor:
            own: Tensor = values if is_tensor(values) else beside(place, values)
            return own

        while True:
            problems, stack = batches.draw(size, config, stream)
            gains, present = stack.gains, problems.present
            flat = namespace(gains).sqrt(band_energy(gains, config))
            yield TorchBatch(
                problems,
                tensor(_heard(gains, present)),
                tensor(_heard(stack.true_gains, present)),
                None if stack.noise is None else tensor(stack.noise),
                tensor(standardized(features(gains, config))).reshape(size, config.n_codewords, -1),
                tensor(equalized_powers(flat, config.n_chains) * beside(flat, config.power_limits)),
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


def _present(gains: Tensor) -> Tensor:
    return (gains != 0).flatten(1, -2).any(dim=1)


def _heard(gains: AnyArray, present: AnyArray) -> AnyArray:
    """A user who is present but on no codeword gets a gain without effect, so as to count."""
    present = present.reshape(len(gains), *[1] * (gains.ndim - 2), -1)
    return namespace(gains).where(present & (abs(gains) < _FAINT), _FAINT, gains)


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
