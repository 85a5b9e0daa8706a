import re

import numpy as np
import pytest
import torch

from jbqa_agents import TorchModel
from jbqa_env import Allocation, SystemConfig, evaluate
from variations.test_model import SMALL, VARIATIONS

CASES = {"paper": {}, "estimate": dict(csi_error_db=-5, fairness=1)} | VARIATIONS
CASES["own objective"] = dict(objective=lambda rates, watts: (rates**2).sum(-1) - watts)
each_case = pytest.mark.parametrize("settings", CASES.values(), ids=CASES)


def model_and_batch(settings, size=3):
    model = TorchModel(SystemConfig(**SMALL, **settings)).double()
    return model, next(model.batches(size))


@each_case
@pytest.mark.parametrize("first_power", [1e-3, 0])
def test_it_equals_evaluate_and_has_finite_gradients_there(settings, first_power):
    model, batch = model_and_batch(settings)
    allocation = Allocation([3, 1], [3, 2], [first_power, 2e-3, 3e-3])
    rows = [0, 1, 0, 1], [0, 2, 7, 3], allocation.powers.tolist()
    inputs = [torch.tensor([row] * 3, dtype=torch.float64, requires_grad=True) for row in rows]
    scores = [evaluate(problem, allocation) for problem in batch.problems]
    objective = model(batch.true_gains, *inputs, noise=batch.noise)
    assert objective.tolist() == pytest.approx([s.objective for s in scores], rel=1e-9, abs=1e-12)
    rates = model.rates(batch.true_gains, *inputs, noise=batch.noise).detach().numpy()
    assert rates == pytest.approx(np.array([score.rates for score in scores]), rel=1e-9, abs=1e-12)
    assert all(each.isfinite().all() for each in torch.autograd.grad(objective.sum(), inputs))
    single = model(batch.true_gains.to(torch.complex64), *inputs, noise=batch.noise)
    assert single.dtype == torch.float32 and single.tolist() == pytest.approx(
        objective.tolist(), rel=1e-3
    )


@each_case
def test_gradcheck(settings):
    model, batch = model_and_batch(settings, 1)
    rows = [0.2, 1, 0.6, 0.01], [1.4, 2, 3, 0.7], [0.1, 0.2, 0.3]
    inputs = [torch.tensor([row], dtype=torch.float64, requires_grad=True) for row in rows]

    def objective(gains, selection, bits, powers):
        return model(gains, selection, bits, powers / 100, batch.noise)

    assert torch.autograd.gradcheck(objective, [batch.gains.requires_grad_(), *inputs], atol=1e-4)


@each_case
def test_nothing_selected_and_nothing_sent(settings):
    model, batch = model_and_batch(settings, 1)
    inputs = [torch.zeros(1, size, dtype=torch.float64, requires_grad=True) for size in (4, 4, 3)]
    objective = model(batch.gains, *inputs, batch.noise)
    assert objective <= 0 and all(
        g.isfinite().all() for g in torch.autograd.grad(objective, inputs)
    )


def test_soft_outputs_become_a_feasible_allocation():
    model, batch = model_and_batch({})
    selection, bits = torch.tensor([0.1, 0.8, 0.3, 0.9]), torch.tensor([1, 2.6, 1, 40])
    allocation = model.allocation(batch.problems[0], selection, bits, torch.tensor([-1, 1, 1e-3]))
    assert dict(zip(allocation.codewords, allocation.bits, strict=True)) == {1: 3, 3: 2}
    assert allocation.powers == pytest.approx([0, 0.01, 1e-3])
    assert evaluate(batch.problems[0], model.allocation(batch.problems[0], selection, bits)).ee > 0
    with pytest.raises(ValueError, match=r"selection has shape \(4,\)"):
        model(batch.gains, selection, bits, bits)
    with pytest.raises(ValueError, match="not orthogonal"):
        TorchModel(SystemConfig(oversampling=2))(batch.gains, selection, bits, bits)


@pytest.mark.parametrize("fairness", [0.999999, 1 - 2**-53, 1 + 2**-52])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_fairness_next_to_one_gives_the_geometric_mean(fairness, dtype):
    model = TorchModel(SystemConfig(**SMALL, fairness=fairness)).to(dtype)
    batch, powers = next(model.batches(1)), [1e-3, 2e-3, 3e-3]
    inputs = (torch.tensor([row], dtype=dtype) for row in ([0, 1, 0, 1], [0, 2, 7, 3], powers))
    score = evaluate(batch.problems[0], Allocation([3, 1], [3, 2], powers))
    expected = 3 * score.rates.prod() ** (1 / 3) / score.total_power
    assert model(batch.gains, *inputs).item() == pytest.approx(expected, rel=1e-3)


def test_the_advised_objective_has_finite_gradients_at_zero_power():
    def gradient(objective):
        model, batch = model_and_batch({"objective": objective}, 1)
        selection = torch.full((1, 4), 0.5, dtype=torch.float64, requires_grad=True)
        value = model(batch.gains, selection, 6 * selection, torch.tensor([[0, 1e-3, 1e-3]]))
        return torch.autograd.grad(value, selection)[0]

    with pytest.raises(ValueError, match="as in") as refusal:
        gradient(lambda rates, watts: np.sqrt(rates).sum(axis=-1) / watts)
    advice = re.search(r"as in (.*/ watts)", str(refusal.value))[1]
    assert gradient(eval(f"lambda rates, watts: {advice}")).isfinite().all()
