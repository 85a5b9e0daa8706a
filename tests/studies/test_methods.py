"""Batched functions, tensors, agents with a memory, and decisions that carry powers."""

import hashlib

import gymnasium as gym
import numpy as np
import pytest
import torch

import jbqa
from jbqa_cli.options import name_policies
from jbqa_env.version import build
from support import SMALL, problems

TRACKING = SMALL | {"n_codewords": 16, "n_steps": 4}


def rule(gains):
    energy = np.abs(gains).max(axis=-1)
    codewords = torch.tensor(energy, requires_grad=True).topk(3).indices
    return codewords, 3 * torch.ones(codewords.shape, dtype=torch.bfloat16, requires_grad=True)


def swept(methods, solvers="rhc", **options):
    return jbqa.sweep({"kappa": [1]}, methods, solvers=solvers, samples=20, **SMALL | options)


@pytest.mark.parametrize(
    "settings",
    [{}, {"csi_error_db": -5}, {"snr_range": (0, 20), "fairness": 1}, {"n_user_antennas": 2}],
)
def test_a_batch_scores_what_single_decisions_do(settings):
    sizes = []

    @jbqa.batched(size=8)
    def many(problems):
        sizes.append(len(problems))
        assert (problems[1].gains == problems.gains[1]).all() and not problems[1].is_estimated
        return rule(problems.gains)

    def with_powers(problems):
        found = [jbqa.optimize_power(each, *rule(each.gains)) for each in problems]
        sent = [a.precoders if "n_user_antennas" in settings else a.powers for a in found]
        return *rule(problems.gains), torch.tensor(np.array(sent))

    methods = {"one": lambda p: rule(p.gains), "many": many, "own": jbqa.batched(with_powers)}
    result = swept(methods, **settings)
    scores = result.points[0].scores
    for name in ("many", "own"):
        np.testing.assert_allclose(scores[name]["rates"], scores["one"]["rates"], 1e-6, 1e-9)
    assert sizes == [8, 8, 8, 4]  # The first warms it up.
    assert [row["batched"] for row in result.rows()] == [False, True, True, False]
    assert "many (batched)" in result.plot(metric="seconds").axes[0].get_legend_handles_labels()[1]


def test_a_batched_method_works_wherever_a_method_does(workdir):
    many, one = jbqa.batched(lambda ps: rule(ps.gains)), lambda p: rule(p.gains)
    jbqa.register_solver("registered", many)
    given = {"many": many, "one": one}
    data = jbqa.generate(
        "d.h5", jbqa.SystemConfig(**SMALL), 5, solvers="registered", policies=given
    )
    assert not list(jbqa.verify(data))
    for name in ("many", "registered"):
        assert data.column(f"{name}/ee") == pytest.approx(data.column("one/ee"))
    assert jbqa.solve(data.problem(0), "registered").ee == pytest.approx(data[0]["one/ee"])
    lines = jbqa.compare_trackers(given, rules=(), episodes=2, **TRACKING).summary()
    assert lines["many"]["ee"] == lines["one"]["ee"] and not lines["many"]["own_powers"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c, b: (c[:, :2], b), r"sample 16.*codewords of shape \(4, 2\).*be \(4, 3\)"),
        (lambda c, b: c, "sample 16.*returns codewords and bits"),
        (lambda c, b: (c, b + 5 * (np.arange(4) == 2)[:, None]), "sample 18.*over the budget"),
        (lambda c, b: (c, b + 0.5), "sample 16.*whole numbers"),
        (lambda c, b: (c, b, np.diag([0, 0, 0, np.nan])), "sample 19.*powers must lie"),
    ],
)
def test_a_bad_batch_names_the_method_and_the_row_and_finished_rows_stay(
    spoil, message, tmp_path, caplog
):
    def last_is_bad(problems):
        chains = np.tile([0, 1, 2], (len(problems), 1)), np.full((len(problems), 3), 3)
        return spoil(*chains) if len(problems) == 4 else chains

    last_is_bad.version = "1"
    for _ in range(2):
        with pytest.raises(jbqa.MethodError, match=f"mine failed on {message}"):
            swept({"mine": jbqa.batched(last_is_bad, 16)}, (), cache=tmp_path)
    assert "Reusing 16 of 20 rows" in caplog.text


def test_tensors_as_channels_actions_and_powers():
    (problem,) = problems(1, **SMALL)
    channel = torch.tensor(problem.channel.conj(), requires_grad=True).conj()
    assert (jbqa.Problem(channel, problem.config).gains == problem.gains).all()
    for env_id in ("JBQA-v0", "JBQA-Continuous-v0", "JBQA-Sequential-v0"):
        env = gym.make(env_id, **SMALL)
        action, found = env.action_space.sample(), []
        for given in (action, torch.tensor(action, dtype=torch.float32, requires_grad=True)):
            env.reset(options={"channel": channel})
            found.append(env.step(given)[:2])
        np.testing.assert_equal(*found)
    powers = list(torch.full((4,), 0.004, requires_grad=True))
    assert jbqa.Allocation([0, 1, 2], [3] * 3, powers).powers == pytest.approx(0.004)


@pytest.mark.parametrize("settings", [{}, {"csi_error_db": -5}, {"n_user_antennas": 2}])
def test_an_environment_pays_for_an_allocation_what_evaluate_gives(settings):
    env = gym.make("JBQA-v0", **SMALL | settings)
    env.reset(seed=0)
    solution = jbqa.solve(env.unwrapped.problem, "search")
    assert env.step(solution.allocation)[1] == pytest.approx(solution.objective, 1e-12)


def test_powers_are_kept_in_tracking():
    def loud(problem):
        return jbqa.Allocation([0, 1, 2], [3] * 3, [0.01, 0, 0.001, 0.01])

    report = jbqa.compare_trackers({"m": loud}, rules=(), episodes=1, seed=3, **TRACKING)
    env, expected = gym.make("JBQA-Tracking-v1", **TRACKING), []
    env.reset(seed=3)
    for _ in range(4):
        env.step([0, 1, 2, 2, 2, 2])
        expected.append(jbqa.evaluate(env.unwrapped.problem, loud(None)).ee)
    assert report.plays["m"].ee[0] == pytest.approx(expected) and report.rows()[0]["own_powers"]


class Function:
    def __init__(self):
        self.calls = []

    def reset(self):
        self.calls.append("reset")

    def __call__(self, problem):
        self.calls.append("step")
        return [0, 1, 2], [3] * 3


class Agent(Function):
    def predict(self, observation):
        self(None)
        return torch.tensor([0, 1, 2, 2, 2, 2]), None


@pytest.mark.parametrize("kind", [Function, Agent])
def test_reset_is_called_when_an_episode_starts(kind):
    jbqa.compare_trackers({"m": (agent := kind())}, rules=(), episodes=2, **TRACKING)
    assert agent.calls == (["reset"] + ["step"] * 4) * 2
    swept({"m": (agent := kind())})
    assert agent.calls == ["reset", "step"] * 20


@pytest.mark.parametrize("count", [None, 2])
def test_an_agent_cannot_read_a_stale_environment_but_may_simulate_in_its_own(count):
    env = gym.make_vec("JBQA-v0", count, **SMALL) if count else gym.make("JBQA-v0", **SMALL)
    env.reset(seed=0)

    class Reader:
        simulates = False

        def predict(self, observation):
            if self.simulates:
                env.reset(seed=1)
            assert np.any(env.get_attr("shown_gains") if count else env.unwrapped.shown_gains)
            return np.array([0, 1, 2, 2, 2, 2]), None

    with pytest.raises(jbqa.MethodError, match="an environment of its own"):
        swept({"m": Reader()})
    Reader.simulates = True
    assert swept({"m": Reader()}).rows()[0]["share"] > 0.5


def test_policy_flags(workdir):
    for name in ("runs/lr=0.1", "runs/a,b", "runs/mine"):
        (workdir / name).mkdir(parents=True)
    flags = ["A=runs/lr=0.1", "runs/lr=0.1", "b=3=runs/a,b", "C=runs/mine,runs/lr=0.1", "D=x=y"]
    assert name_policies(flags) == {
        "A": ["runs/lr=0.1"],
        "lr=0.1": ["runs/lr=0.1"],
        "b=3": ["runs/a,b"],
        "C": ["runs/mine", "runs/lr=0.1"],
        "D": ["x=y"],
    }
    with pytest.raises(ValueError, match="Two policies are named mine"):
        name_policies(["mine=pretrained", "runs/mine"])


def test_every_result_has_one_record_of_provenance(workdir):
    from stable_baselines3 import PPO

    PPO("MlpPolicy", gym.make("JBQA-v0")).save("ppo.zip")
    given = {"m": "ppo.zip"}
    data = jbqa.generate("d.h5", jbqa.SystemConfig(), 2, solvers="rhc", policies=given)
    jbqa.run_suite("ppo.zip", "paper-v1", quick=True).save("r.npz")
    results = [
        data,
        jbqa.compare(data, {"n": "ppo.zip"}, solvers=()),
        jbqa.sweep({"kappa": [1]}, given, solvers="rhc", samples=2),
        jbqa.compare_episodes("JBQA-v0", given, rules=(), episodes=2),
        jbqa.check_result("r.npz"),
    ]
    digest = hashlib.sha256((workdir / "ppo.zip").read_bytes()).hexdigest()
    for record in (result.provenance for result in results):
        assert record.keys() >= {"jbqa_version", "seed", "versions", "solvers"}
        assert record["jbqa_build"] == build()
        ((model,),) = record["policies"].values()
        assert model["file"] == {"name": "ppo.zip", "sha256": digest}
