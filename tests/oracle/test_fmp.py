import copy

import numpy as np
import pytest

from jbqa_oracle import FMPSettings, solve, solve_many
from jbqa_oracle.fmp import compiled, reference
from jbqa_oracle.fmp.algorithm import initial_state, round_bits, run_fmp
from jbqa_oracle.fmp.state import Duals, Model, violation
from support import SMALL, UNEQUAL, problems, share
from support import reference as reference_set

SYSTEMS = [
    {},
    SMALL | {"snr_db": -10, "quantizer": "uniform"},
    SMALL | {"snr_db": 30, "kappa": 0.5, "avg_bits": 6},
    UNEQUAL,
    UNEQUAL | {"n_user_antennas": 2},
    SMALL | {"n_user_antennas": 3, "kappa": 0.3},
]


def midway(settings):
    """A state with fractional beams and bits, and duals that are not zero."""
    (problem,) = problems(1, **settings)
    model, stream = Model.of(problem, proximal=10.0), np.random.default_rng(0)
    state = initial_state(model, np.arange(problem.config.n_chains), mix=0.3)
    state.bits[:] = np.maximum(
        state.bits - stream.uniform(0.1, 0.9, len(state.bits)), model.min_bits
    )
    duals = Duals(*(0.1 * stream.normal(size=dual.shape) for dual in Duals.zero(state, 1)[:3]), 0.5)
    compiled.inner_loop(model, state, duals, 2, 0.0)
    return model, state, duals


@pytest.mark.parametrize("settings", SYSTEMS)
@pytest.mark.parametrize("proximal", [10.0, 1e-3])
def test_no_block_lowers_the_lagrangian(settings, proximal):
    model, state, duals = midway(settings)
    model, eta = model._replace(proximal=proximal), reference.dinkelbach_price(model, state)
    state.powers[:] /= 2
    blocks = [
        lambda: reference.update_powers(model, state, eta),
        lambda: reference.update_bits(model, state, eta),
        lambda: reference.update_selection(model, state, duals),
        lambda: reference.update_twin(state, duals),
        lambda: reference.update_receivers(model, state),
    ]
    values = [reference.lagrangian(model, state, duals, eta)]
    for block in blocks * 2:
        block()
        values.append(reference.lagrangian(model, state, duals, eta))
    assert np.diff(values).min() > -1e-7
    assert np.diff(values)[[0, 2, 3, 4]].min() > 0
    assert state.selection.sum(axis=1).max() <= 1 + 1e-8
    assert state.bits.sum() <= model.budget + 1e-8


@pytest.mark.parametrize("settings", SYSTEMS)
def test_bit_gradient_against_finite_differences(settings):
    model, state, duals = midway(settings)

    def value(bits):
        return reference.lagrangian(model, state._replace(bits=bits), duals, 2.0)

    steps = 1e-5 * np.eye(len(state.bits))
    expected = [(value(state.bits + step) - value(state.bits - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(reference.bit_gradient(model, state, 2.0), expected, atol=1e-5)


def without_phases(state):
    """A stream's phase is free, if its filter turns with it."""
    sent = np.sqrt(state.powers)[:, None] * state.directions
    return *state[:5], state.filters[..., None] * sent.conj()


@pytest.mark.parametrize("settings", SYSTEMS)
def test_compiled_follows_the_reference(settings):
    model, state, duals = midway(settings)
    twin = copy.deepcopy(state)
    compiled.inner_loop(model, state, duals, 3, 0.0)
    reference.inner_loop(model, twin, duals, 3, 0.0)
    for ours, theirs in zip(without_phases(state), without_phases(twin), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)

    (problem,), short = problems(1, **settings), FMPSettings(max_inner=4, max_outer=3)
    fast, slow = (
        solve(problem, m, starts=1, settings=short, trace=True) for m in ("fmp", "fmp-reference")
    )
    np.testing.assert_allclose(fast.trace, slow.trace, rtol=1e-5)
    assert len(fast.trace.objective) >= 6 and not fast.converged


def test_the_reference_runs_to_the_same_end():
    (problem,) = problems(1, n_antennas=8, n_users=2, n_codewords=3, n_chains=2)
    fast, slow = (solve(problem, method, starts=1) for method in ("fmp", "fmp-reference"))
    assert slow.converged and slow.ee == pytest.approx(fast.ee, rel=1e-6)


def test_converged_means_that_the_selection_is_binary():
    stalls = 0
    for problem in problems(6):
        model = Model.of(problem, 10.0)
        state = initial_state(model, np.arange(8), 0.3)
        run = run_fmp(model, state, compiled.inner_loop, FMPSettings())
        assert run.converged and violation(state) == pytest.approx(run.trace.violation[-1])
        assert np.abs(state.selection - np.rint(state.selection)).max() <= 2.1e-4
        assert np.rint(state.selection).sum(axis=0).tolist() == [1] * 8
        stalls += run.stalls
    assert stalls > 0


@pytest.mark.parametrize(
    ("bits", "budget", "expected"),
    [
        ([2.6, 2.7, 3.7], 9, [2, 3, 4]),
        ([2.6, 2.4, 1.0], 9, [3, 2, 1]),
        ([2.5 + 1e-9] * 2, 5, [3, 2]),
    ],
)
def test_threshold_rounding(bits, budget, expected):
    assert round_bits(np.array(bits), budget).tolist() == expected


@pytest.mark.parametrize(("regime", "target"), [("snr10", 0.95), ("snrm10", 0.98)])
def test_share_of_the_reference(regime, target):
    cases, _, best = reference_set(regime)
    solutions = solve_many(cases, "fmp")
    assert share(cases, [s.allocation for s in solutions], best) >= target
    assert np.mean([s.converged for s in solutions]) >= 0.95
