"""How often 95% intervals cover the truth, in simulated studies."""

import numpy as np
import pytest

from jbqa_env import SystemConfig
from jbqa_oracle.runner.intervals import half_interval_over_seeds
from jbqa_oracle.runner.scores import ScoreTable

CHANNELS, STUDIES = 40, 2000


@pytest.mark.parametrize("n_seeds", [1, 3, 10])
@pytest.mark.parametrize("seed_spread", [0, 0.3, 2])
def test_the_interval_of_a_mean(n_seeds, seed_spread):
    stream = np.random.default_rng(1)
    seeds = seed_spread * (n_seeds > 1) * stream.standard_normal((STUDIES, n_seeds, 1))
    channels = stream.gamma(9, 1 / 3, (STUDIES, 1, CHANNELS))
    studies = seeds + channels + 0.3 * stream.standard_normal((STUDIES, n_seeds, CHANNELS))
    covered = [abs(each.mean() - 3) <= half_interval_over_seeds(each) for each in studies]
    assert 0.93 <= np.mean(covered) <= 0.97


@pytest.mark.parametrize("counts", [(1, 1), (3, 1), (1, 5), (3, 3), (5, 8)])
@pytest.mark.parametrize("seed_spread", [0, 0.1, 0.4])
def test_the_interval_of_a_lead(counts, seed_spread):
    blank = {"a": [{"objective": np.ones(1), "ee": np.ones(1)}]}
    stream, table, covered = np.random.default_rng(1), ScoreTable(SystemConfig(), blank, []), []
    for _ in range(STUDIES):
        channels = stream.gamma(9, 1, CHANNELS)  # They differ far more than the methods do.
        for name, factor, count in zip("ab", (1.02, 1), counts, strict=True):
            seeds = seed_spread * (count > 1) * stream.standard_normal((count, 1))
            own = 0.2 * stream.standard_normal(CHANNELS)
            rest = 0.3 * stream.standard_normal((count, CHANNELS))
            table[name] = {"ee": factor * channels + seeds + own + rest}
        lead, half = table.lead("a", "b", "ee")
        covered.append(abs(lead - 0.02 * 9) <= half)
    assert 0.93 <= np.mean(covered) <= 0.97
