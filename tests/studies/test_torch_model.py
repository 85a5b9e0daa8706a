import re

import numpy as np
import pytest
import torch

from jbqa_agents import TorchModel
from jbqa_env import Allocation, Problem, SystemConfig, evaluate
from jbqa_env.system.chains import match
from variations.test_model import SMALL, VARIATIONS

CASES = {
    "paper": {},
    "estimate": dict(csi_error_db=-5, detector_csi="true", fairness=1),
} | VARIATIONS
CASES["own objective"] = dict(objective=lambda rates, watts: (rates**2).sum(-1) - watts)
each_case = pytest.mark.parametrize("settings", CASES.values(), ids=CASES)


def model_and_batch(settings, size=3):
    model = TorchModel(SystemConfig(**SMALL, **settings)).double()
    return model, next(model.batches(size, seed=0))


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
    batch, powers = next(model.batches(1, seed=0)), [1e-3, 2e-3, 3e-3]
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


ESTIMATED = dict(csi_error_db=-5, detector_csi="estimate")
RECEIVERS = [
    *(dict(detector=name) for name in ("zf", "mrc", "sic")),
    *(dict(detector=name, oversampling=2, n_subcarriers=2) for name in ("zf", "mrc", "sic")),
    *(ESTIMATED | dict(detector=name) for name in ("mmse", "zf", "mrc")),
    ESTIMATED | dict(oversampling=2, n_subcarriers=2, max_power_dbm=[5, 10, 20]),
    dict(min_rate=0.4, admission_control=True),
    dict(min_rate=[0.4, 0, 0.1], admission_control=True, fairness=1),
    dict(snr_db=None, noise_figure_db=3, sample_rate=1e7),
    dict(sleep_power=0.02),
    dict(baseband_power=0),
]


def keywords_for(batch):
    return dict(noise=batch.noise, estimate=batch.gains, errors=batch.errors)


@pytest.mark.parametrize("settings", RECEIVERS, ids=str)
@pytest.mark.parametrize("bits", [[3, 2], [0, 2], [0, 0]], ids=str)
def test_it_equals_evaluate_for_each_receiver(settings, bits):
    model, batch = model_and_batch(settings | {"min_bits": 0})
    for powers in ([1e-3, 2e-3, 3e-3], [0, 2e-3, 3e-3], [0, 0, 0]):
        rows = [0, 1, 0, 1], [0, bits[1], 7, bits[0]], powers
        inputs = [torch.tensor([row] * 3, dtype=torch.float64, requires_grad=True) for row in rows]
        objective = model(batch.true_gains, *inputs, **keywords_for(batch))
        expected = [evaluate(p, Allocation([3, 1], bits, powers)).objective for p in batch.problems]
        assert objective.tolist() == pytest.approx(expected, rel=1e-7, abs=1e-12)
        gradients = torch.autograd.grad(objective.sum(), inputs)
        assert all(each.float().isfinite().all() for each in gradients)


@pytest.mark.parametrize("settings", RECEIVERS[:3] + RECEIVERS[6:7], ids=str)
def test_gradcheck_for_each_detector(settings):
    model, batch = model_and_batch(settings | {"min_bits": 0}, 1)
    rows = [0.2, 1, 0.6, 0.3], [1.4, 2.2, 2.9, 0.7], [0.1, 0.2, 0.3]
    inputs = [torch.tensor([row], dtype=torch.float64, requires_grad=True) for row in rows]

    def objective(selection, bits, powers):
        return model(batch.true_gains, selection, bits, powers / 100, **keywords_for(batch))

    assert torch.autograd.gradcheck(objective, inputs, atol=1e-4)


@pytest.mark.parametrize(
    "limits",
    [
        {},
        dict(min_bits=0, avg_bits=1.5),
        dict(min_bits=0, avg_bits=0),
        dict(min_bits=2, avg_bits=2),
        dict(min_bits=[0, 3], max_bits=[2, 6]),
        dict(n_chains=4, avg_bits=1.3),
    ],
    ids=str,
)
def test_rounding_is_feasible_and_rounded_earns_what_evaluate_says(limits):
    torch.manual_seed(0)
    model = TorchModel(config := SystemConfig(**SMALL | limits)).double()
    batch, powers = next(model.batches(40, seed=0)), torch.full((40, 3), 0.004, dtype=torch.float64)
    scores, bits = torch.randn(2, 40, 4, dtype=torch.float64) * torch.logspace(-1, 4, 40)[:, None]
    scores[0], bits = 0, bits + 2
    selection, whole = model.round(scores.requires_grad_(), bits.requires_grad_())
    values = model.rounded(batch.gains, scores, bits, powers)
    assert set(selection.flatten().tolist()) <= {0, 1}
    for row, problem in enumerate(batch.problems):
        (chosen,) = selection[row].detach().numpy().nonzero()
        assert scores[row, chosen].min() == scores[row].sort().values[-config.n_chains]
        chains = match(chosen, whole[row, chosen].detach().numpy(), config.bit_limits)
        allocation = Allocation(*chains, powers[row].numpy())
        assert values[row].item() == pytest.approx(evaluate(problem, allocation).objective)
        assert model.allocation(problem, selection[row], whole[row]).bits.sum() == chains[1].sum()
    assert all(g.isfinite().all() for g in torch.autograd.grad(values.sum(), [scores, bits]))
    with pytest.raises(ValueError, match="diverged"):
        model.round(scores * torch.nan, bits)


def test_ascent_on_rounded_finds_the_one_beam_and_its_bits():
    sizes = SMALL | dict(n_users=1, n_chains=1, max_bits=8, avg_bits=8)
    model, gains = TorchModel(SystemConfig(**sizes)), np.array([[1], [2], [9], [3]], complex)
    problem = Problem.from_gains(gains, model.config)
    best = max(range(1, 9), key=lambda b: evaluate(problem, Allocation([2], [b], [0.01])).ee)
    scores, bits = torch.tensor([[1.0, 0, -1, 0]]), torch.full((1, 4), 6.0)
    optimizer = torch.optim.Adam([scores.requires_grad_(), bits.requires_grad_()], 0.1)
    chosen = []
    for _ in range(80):
        optimizer.zero_grad()
        (-model.rounded(torch.tensor(gains[None]), scores, bits, torch.tensor([[0.01]]))).backward()
        optimizer.step()
        chosen.append(model.round(scores, bits)[1][0, 2].item())
    assert scores.argmax() == 2 and abs(np.mean(chosen[-20:]) - best) < 1


@pytest.mark.parametrize("fairness", [0.5, 1])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_user_on_no_codeword_counts_and_a_blocked_one_does_not(fairness, dtype):
    model = TorchModel(SystemConfig(**SMALL, fairness=fairness, beam_matrix=np.eye(8))).to(dtype)
    channels = np.zeros((2, 8, 3), complex)
    channels[:, :4, :2], channels[0, 7, 2] = [[4, 1], [1, 3], [2, 1], [1, 1]], 0.5
    batch, powers = next(model.batches(16, channels=channels, seed=0)), [1e-3, 2e-3, 3e-3]
    inputs = [torch.tensor([row] * 16, dtype=dtype) for row in ([1, 1, 0, 0], [2] * 4, powers)]
    expected = [evaluate(p, Allocation([0, 1], [2, 2], powers)).objective for p in batch.problems]
    assert len(set(expected)) == 2
    found = model(batch.gains, *inputs, batch.noise)
    assert found.tolist() == pytest.approx(expected, rel=1e-4, abs=1e-9)
