"""The baselines from the literature."""

import numpy as np
import pytest

from jbqa_env import Problem, SystemConfig, evaluate, optimize_power
from jbqa_oracle import selection_rules, solve, solve_many
from receiver.textbook import TINY, beta_of, every_choice
from support import problems, reference

SIZES = dict(n_antennas=16, n_users=6, n_codewords=10, n_chains=5)
each_system = pytest.mark.parametrize(
    "settings",
    [{}, dict(n_users=3), dict(oversampling=3), dict(n_subcarriers=3, oversampling=2)],
    ids=str,
)
each_form = pytest.mark.parametrize("equalized", [True, False], ids=["equalized", "full power"])


def band_of(problem):
    return problem.gains.reshape(-1, *problem.gains.shape[-2:])


def information(problem, beams, equalized, excess=0):
    """I + AᴴZ⁻¹A on each subcarrier, for the gains A of these beams and their noise Z."""
    gains, columns = band_of(problem), problem.beams[:, beams]
    if equalized:
        heard = (np.abs(gains) ** 2).mean(axis=0).sum(axis=0)
        level = max(sorted(heard, reverse=True)[: problem.config.n_chains][-1], 25)
        gains = gains * np.sqrt(np.minimum(1, level / heard))
    rows = gains[:, beams]
    received = 1 + (np.abs(rows) ** 2).mean(axis=0).sum(axis=1)
    noise = columns.conj().T @ columns + np.diag(excess * received)
    return np.eye(gains.shape[2]) + rows.conj().mT @ np.linalg.solve(noise, rows)


def assert_greedy(order, merit, start=0):
    order = order.tolist()
    assert len(set(order)) == SIZES["n_chains"]
    for step in range(start, len(order)):
        free = set(range(SIZES["n_codewords"])) - set(order[:step])
        merits = {beam: merit([*order[:step], beam]) for beam in free}
        assert merits[order[step]] == pytest.approx(max(merits.values()), rel=1e-9)


@each_system
@each_form
@pytest.mark.parametrize(
    ("rule", "excess"), [("greedy_capacity", 0), ("qafas", beta_of(3) / (1 - beta_of(3)))]
)
def test_each_step_most_raises_the_capacity(rule, excess, equalized, settings):
    for problem in problems(5, **SIZES | settings):

        def capacity(beams, problem=problem):
            return np.linalg.slogdet(information(problem, beams, equalized, excess))[1].sum()

        assert_greedy(getattr(selection_rules, rule)(problem, equalized), capacity)


@each_system
@each_form
def test_uncontested_beams_stay_and_each_other_most_lowers_the_error(equalized, settings):
    for problem in problems(5, **SIZES | settings):

        def accuracy(beams, problem=problem):
            return -np.linalg.inv(information(problem, beams, equalized)).trace(0, 1, 2).real.sum()

        by_user = (np.abs(band_of(problem)) ** 2).mean(axis=0).T
        claims = [own.argmax() for own in sorted(by_user, key=max, reverse=True)[:5]]
        kept = [beam for beam in claims if claims.count(beam) == 1]
        order = selection_rules.interference_aware(problem, equalized)
        assert order.tolist()[: len(kept)] == kept
        assert_greedy(order, accuracy, len(kept))


def test_max_magnitude_takes_each_users_strongest_beam_and_then_the_next():
    config = SystemConfig(n_antennas=8, n_users=3, n_codewords=5, n_chains=4)
    gains = [[3, 0, 0], [1, 0, 6], [0, 2, 0], [5, 9, 0], [0, 1, 4]]
    assert selection_rules.max_magnitude(Problem.from_gains(gains, config)).tolist() == [3, 1, 2, 4]


def test_a_baseline_keeps_the_better_form_of_its_rule():
    winners = set()
    for problem in problems(12, n_codewords=32):
        orders = (selection_rules.qafas(problem, equalized) for equalized in (True, False))
        earned = [evaluate(problem, optimize_power(problem, o, [3] * 8)).ee for o in orders]
        assert solve(problem, "qafas").ee == pytest.approx(max(earned))
        winners.add(np.sign(round(earned[0] - earned[1], 6)))
    assert winners >= {-1, 1}


@pytest.mark.parametrize("settings", [{}, dict(min_bits=0, snr_db=-10), dict(min_bits=[1, 2])])
def test_the_genetic_search_finds_the_best_of_a_tiny_system(settings):
    for problem in problems(2, **TINY, **settings):
        powered = (optimize_power(problem, *chains) for chains in every_choice(problem.config))
        best = max(evaluate(problem, allocation).ee for allocation in powered)
        assert solve(problem, "genetic", effort=0.2).ee == pytest.approx(best)


@pytest.mark.parametrize(
    ("method", "shares"),
    [
        ("max-magnitude", (0.925, 0.899)),
        ("interference-aware", (0.926, 0.901)),
        ("greedy-capacity", (0.939, 0.895)),
        ("qafas", (0.942, 0.939)),
        ("genetic", (0.974,)),
    ],
)
def test_shares_of_the_reference_set(method, shares):
    for regime, share in zip(("snr10", "wide"), shares, strict=False):
        cases, _, best = reference(regime)
        count = 16 if method == "genetic" else len(cases)
        assert np.mean([s.ee for s in solve_many(cases[:count], method)] / best[:count]) > share
