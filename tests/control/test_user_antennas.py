"""Users with several antennas, from the channel to the solvers."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.io import savemat
from scipy.special import j0
from scipy.stats import unitary_group

from equations.precoders import control_precoders
from jbqa_agents import compare, load_policy
from jbqa_datasets import open_dataset
from jbqa_env import (
    Allocation,
    InfeasibleError,
    Problem,
    SystemConfig,
    evaluate,
    open_source,
    optimize_power,
    read_channels,
)
from jbqa_env.control.power import control_powers
from jbqa_env.system.consumption import adc_power, fixed_power
from jbqa_env.system.quantizers import distortion
from jbqa_oracle import METHODS, Expert, solve, solve_many
from jbqa_studies.paper import reproduce
from support import (
    DATA,
    SMALL,
    UNEQUAL,
    assert_lockstep,
    problems,
    random_channels,
    textbook_rates,
)

TWO = UNEQUAL | {"n_user_antennas": 2}
CHAINS = np.array([4, 0, 1]), np.array([2, 5, 3])
REFUSING = ["exact", "fdc", "phc"]


def any_allocation(config, seed=0):
    size = config.n_user_antennas
    precoders = random_channels(config.n_users, size, size, seed=seed)
    precoders /= np.linalg.norm(precoders, axis=(1, 2), keepdims=True)
    return Allocation(*CHAINS, precoders=0.9 * np.sqrt(config.max_power)[:, None, None] * precoders)


def covariances(precoders):
    return precoders @ precoders.conj().mT


def test_a_users_antennas_correlate_as_theory_says():
    source = open_source(n_user_antennas=4, min_distance=100, cell_radius=100, shadowing_db=0)
    channels = source.rows(0, range(600))[0].reshape(600, 64, 12, 4) * 10 ** (130.4 / 20)
    correlation = (channels * channels[..., :1].conj()).mean(axis=(0, 1, 2))
    np.testing.assert_allclose(correlation, j0(np.pi * np.arange(4)), atol=0.03)
    (one_path,) = problems(1, n_user_antennas=4, n_paths=1)
    assert np.linalg.matrix_rank(one_path.channel[:, :4] / abs(one_path.channel).max(), 1e-9) == 1


@pytest.mark.parametrize("size", [2, 3])
def test_rates_and_watts_against_the_textbook(size):
    (problem,) = problems(1, **UNEQUAL, n_user_antennas=size)
    allocation = any_allocation(problem.config)
    rates = textbook_rates(problem, problem.beams[:, CHAINS[0]], CHAINS[1], allocation.precoders)
    score = evaluate(problem, allocation)
    np.testing.assert_allclose(score.rates, rates, atol=1e-10)
    np.testing.assert_allclose(allocation.powers, 0.81 * problem.config.max_power)
    assert score.total_power == pytest.approx(allocation.powers.sum() + 0.018 * 44 + 0.395)


def test_a_monte_carlo_run_confirms_the_rates():
    """Symbols go through the antennas and real quantizers, and least squares estimates them."""
    (problem,), count = problems(1, **TWO, quantizer="uniform"), 200_000
    allocation = optimize_power(problem, *CHAINS)
    symbols, noise = (random_channels(n, count, seed=n) / np.sqrt(2) for n in (8, 16))
    sent = (allocation.precoders @ symbols.reshape(4, 2, count)).reshape(8, count)
    ports = problem.channel @ sent + np.sqrt(problem.noise_power) * noise
    heard = problem.beams[:, CHAINS[0]].conj().T @ ports
    parts = np.stack([heard.real, heard.imag])
    steps = np.array([[0.9957], [0.1881], [0.5860]]) * parts.std(axis=2, keepdims=True)
    top = 2.0 ** (CHAINS[1][:, None] - 1) - 0.5
    real, imaginary = (np.floor(parts / steps) + 0.5).clip(-top, top)
    samples = (real + 1j * imaginary).T
    errors = (symbols - (samples @ np.linalg.lstsq(samples, symbols.T)[0]).T).reshape(4, 2, count)
    measured = -np.log2(np.linalg.det(covariances(errors) / count).real)
    np.testing.assert_allclose(measured, evaluate(problem, allocation).rates, rtol=0.01, atol=0.02)
    assert measured.sum() > 5


@pytest.mark.parametrize("snr_db", [-15, 0, 10])
@pytest.mark.parametrize("size", [2, 3])
def test_one_user_gets_the_water_filling_capacity(size, snr_db):
    fine = {"kappa": 0, "min_bits": 12, "max_bits": 12, "avg_bits": 12, "snr_db": snr_db}
    for problem in problems(3, **SMALL | fine | {"n_users": 1, "n_user_antennas": size}):
        found = [solve(problem, method).allocation for method in ("search", "fmp")]
        for allocation in [*found, optimize_power(problem, [0, 1, 2], [12] * 3)]:
            floors = np.linalg.svd(problem.gains[allocation.codewords], compute_uv=False) ** -2.0
            level = ((1 + floors.cumsum()) / np.arange(1, size + 1)).min()
            capacity = np.log2(np.maximum(level / floors, 1)).sum()
            assert evaluate(problem, allocation).sum_rate == pytest.approx(capacity, rel=1e-3)


def test_a_unitary_mix_of_a_users_antennas_changes_no_score():
    (problem,), mix = problems(1, **TWO), unitary_group.rvs(2, random_state=0)
    channel, allocation = problem.channel.copy(), any_allocation(problem.config)
    precoders = allocation.precoders.copy()
    channel[:, 2:4], precoders[1] = channel[:, 2:4] @ mix, mix.conj().T @ precoders[1]
    mixed = Problem(channel, problem.config)
    undone = evaluate(mixed, Allocation(*CHAINS, precoders=precoders))
    np.testing.assert_allclose(undone.rates, evaluate(problem, allocation).rates, atol=1e-12)
    paid = [evaluate(p, optimize_power(p, *CHAINS)).objective for p in (problem, mixed)]
    assert paid[0] == pytest.approx(paid[1], rel=1e-9)


@pytest.mark.parametrize("settings", [{}, {"snr_db": -20}, {"snr_db": None}, {"kappa": 0}])
def test_precoder_control_follows_its_equations(settings):
    codewords, bits = CHAINS
    for problem in problems(4, **TWO, **settings):
        config = problem.config
        circuit = adc_power(bits, config).sum() + sum(fixed_power(config).values())
        twin = control_precoders(
            problem.gains[codewords], distortion(bits, "paper"), circuit, config
        )
        allocation = optimize_power(problem, codewords, bits)
        fractions = covariances(allocation.precoders) / config.max_power[:, None, None]
        np.testing.assert_allclose(fractions, covariances(twin), atol=1e-5)
        batch = control_powers(problem.gains[None], *(np.tile(c, (9, 1)) for c in CHAINS), config)
        np.testing.assert_array_equal(batch.precoders[8], allocation.precoders)
        assert batch.objective[8] == pytest.approx(
            evaluate(problem, allocation).objective, rel=1e-11
        )


def test_the_recipe_is_pinned():
    rewards = []
    for size in (2, 3):
        env = gym.make("JBQA-v0", n_user_antennas=size)
        env.reset(seed=0)
        rewards.append(env.step([*range(8), *[2] * 8])[1])
    assert rewards == pytest.approx([15.8563665689, 17.7436298956], rel=1e-9)


@pytest.mark.parametrize(
    ("env_id", "options"),
    [
        ("JBQA-v0", {}),
        ("JBQA-Sequential-v0", {"observation": "magnitudes"}),
        ("JBQA-Continuous-v0", {}),
    ],
)
def test_environments_pay_the_score_of_their_precoders(env_id, options):
    env = gym.make(env_id, **TWO, **options)
    (observation, _), expert, ended = env.reset(seed=3), Expert(env, "best-action"), False
    while not ended:
        observation, reward, ended, _, info = env.step(expert.predict(observation)[0])
    problem = env.unwrapped.problem
    drawn = env.unwrapped.source.draw_channel(gym.utils.seeding.np_random(3)[0])
    np.testing.assert_allclose(problem.channel, drawn, atol=1e-12 * abs(drawn).max())
    allocation = Allocation(info["codewords"], info["bits"], info["powers"], info["precoders"])
    assert reward == pytest.approx(evaluate(problem, allocation).objective)
    assert (
        reward > 0.97 * solve(problem, "search").objective and observation in env.observation_space
    )
    assert_lockstep(*(gym.make_vec(env_id, 2, m, **TWO, **options) for m in (None, "sync")))


def test_search_and_fmp_lead_eigenbeam():
    cases = problems(8, n_user_antennas=2)
    search, fmp, eigenbeam = (solve_many(cases, m) for m in ("search", "fmp", "eigenbeam"))
    baseline = np.array([solution.ee for solution in eigenbeam])
    assert np.mean([s.ee for s in search] / baseline) >= 1.07
    assert np.mean([s.ee for s in fmp] / baseline) >= 1.03
    assert not any(solution.allocation.precoders[..., 1].any() for solution in eigenbeam)


@pytest.mark.parametrize("method", sorted(METHODS.keys() - {*REFUSING, "fmp-reference"}))
def test_every_other_method_in_every_corner(method):
    config = SystemConfig(**SMALL, n_user_antennas=2)
    sparse = np.zeros((16, 8), complex)
    sparse[:, 2] = 1  # One antenna of one user, on exactly one beam.
    corners = [{"snr_db": -100}, {"snr_db": 100}, {"n_user_antennas": 5}, {"kappa": 0}]
    cases = [problems(1, **config.to_dict() | corner)[0] for corner in corners]
    for problem in [*cases, Problem(sparse, config)]:
        solution = solve(problem, method)
        assert solution.objective == evaluate(problem, solution.allocation).objective >= 0


def test_what_cannot_take_them_refuses_in_one_line():
    (problem,) = problems(1, **TWO)
    for attempt in [
        *(lambda method=method: solve(problem, method) for method in REFUSING),
        lambda: load_policy().allocate(problem),
        lambda: gym.make("JBQA-Tracking-v1", n_user_antennas=2),
        lambda: gym.make("JBQA-v0", receiver="bit-true", **TWO),
        lambda: gym.make("JBQA-Continuous-v0", powers="agent", **TWO),
    ]:
        with pytest.raises(ValueError, match=r"\A.* needs users with one antenna, not .*=2\.\Z"):
            attempt()
    with pytest.raises(ValueError, match="Leave out n_user_antennas"):
        reproduce("unwritten", SystemConfig(n_user_antennas=2))
    with pytest.raises(InfeasibleError, match=r"precoders of shape \(4, 2, 2\). Pass precoders="):
        evaluate(problem, Allocation(*CHAINS, [1e-3] * 4))
    with pytest.raises(InfeasibleError, match="for user 1"):
        evaluate(problem, Allocation(*CHAINS, precoders=np.full((4, 2, 2), 0.02)))


def test_a_comparison_leaves_out_what_refuses():
    data = open_dataset(DATA / "format2.h5")
    report = compare(data, {"expert": Expert(data.config, "best-action")})
    names = set(report.scores)
    assert {"search", "eigenbeam", "mmsqe-ba", "expert"} <= names and not names & set(REFUSING)


def test_files_with_a_user_antenna_axis(tmp_path):
    values = random_channels(5, 16, 4, 2)
    expected = values.reshape(5, 16, 8)
    savemat(tmp_path / "h.mat", {"H": values.transpose(3, 2, 1, 0)})
    axes = "user_antenna,user,antenna,sample"
    np.testing.assert_array_equal(read_channels(tmp_path / "h.mat", axes=axes), expected)
    lines = [f"{s},{n},{k},{t},{v.real},{v.imag}" for (s, n, k, t), v in np.ndenumerate(values)]
    (tmp_path / "h.csv").write_text(
        "\n".join(["sample,antenna,user,ue_antenna,re,im", *lines[::-1]])
    )
    np.testing.assert_array_equal(read_channels(tmp_path / "h.csv"), expected)

    fewer = open_source(channels=tmp_path / "h.mat", axes=axes, **SMALL | {"n_users": 3})
    assert fewer.config.n_user_antennas == 2
    for (sample, users), problem in zip(
        fewer.origins(6, seed=0), fewer.problems(6, seed=0), strict=True
    ):
        np.testing.assert_array_equal(problem.channel, values[sample][:, users].reshape(16, 6))
    with pytest.raises(ValueError, match="has 2 antennas per user, but n_user_antennas=3"):
        open_source(channels=tmp_path / "h.mat", axes=axes, n_user_antennas=3)
    for array, first in (values, "sample,antenna"), (values[0], "antenna"):
        with pytest.raises(ValueError, match=f"Name the axes: axes=.{first},user,user_antenna."):
            open_source(channels=array, **TWO)
    with pytest.raises(ValueError, match="has 1 antenna per user"):
        open_source(channels=DATA / "format1.h5", n_users=2, n_user_antennas=2)
