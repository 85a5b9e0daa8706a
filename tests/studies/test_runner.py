"""Whatever one caller of the runner accepts, all accept, and their results have one form."""

import functools
import json

import gymnasium as gym
import numpy as np
import pandas
import pytest
import rich

import jbqa
from support import DATA, SMALL


def first_beams(problem):
    count = problem.config.n_chains
    return jbqa.optimize_power(problem, range(count), [3] * count)


def last_beams(problem):
    count, last = problem.config.n_chains, problem.config.n_codewords
    return jbqa.optimize_power(problem, range(last - count, last), [3] * count)


@functools.cache
def dataset(folder):
    return jbqa.generate(folder / "d.h5", jbqa.SystemConfig(**SMALL), 4, solvers="rhc", seed=1)


def by_compare(folder, method, **options):
    return jbqa.compare(dataset(folder), {"m": method}, solvers=(), **options)


def by_sweep(folder, method, **options):
    return jbqa.sweep({"kappa": [1]}, {"m": method}, solvers="rhc", samples=4, **SMALL, **options)


def by_episodes(folder, method, **options):
    return jbqa.compare_episodes("JBQA-v0", {"m": method}, rules=(), episodes=4, **SMALL, **options)


def by_suite(folder, method, **options):
    return jbqa.run_suite(method, "proven-v1", name="m", quick=True, **options)


CALLERS = [by_compare, by_sweep, by_episodes, by_suite]


def share(result, name="m"):
    return next(row["share"] for row in result.rows() if row["method"] == name)


@pytest.mark.parametrize("study", CALLERS)
def test_results_have_one_form(study, workdir):
    result = study(workdir, first_beams)
    frame = pandas.DataFrame(result.rows())
    assert "m" in {*frame["method"]} and 0.3 < share(result) < 1.5
    assert not any(isinstance(v, list | dict) for row in result.rows() for v in row.values())
    rich.print(result.table())
    assert json.loads(json.dumps(result.provenance))["jbqa_version"] == jbqa.__version__
    result.save("out.npz" if study is by_suite else "out")
    assert list(workdir.glob("out*"))


@pytest.mark.parametrize("study", CALLERS)
def test_a_list_is_training_seeds(study, workdir):
    first, last = (share(study(workdir, each)) for each in (first_beams, last_beams))
    assert first > last
    assert share(study(workdir, [first_beams, last_beams])) == pytest.approx((first + last) / 2)


@pytest.mark.parametrize("study", CALLERS)
@pytest.mark.filterwarnings("ignore::jbqa.UntrainedWarning")
def test_a_folder_with_more_samples(study, workdir):
    plain, sampled = (study(workdir, DATA / "policy5", best_of=n) for n in (1, 16))
    name = "m" if study is by_suite else "m, best of 16"
    assert share(sampled, name) > share(plain)


@pytest.mark.parametrize("study", CALLERS)
def test_a_cache_keeps_what_has_a_version(study, workdir):
    def method(problem):
        return first_beams(problem)

    method.version = "1"
    before = share(study(workdir, method, cache="kept"))
    method.__code__ = (lambda problem: last_beams(problem)).__code__
    assert share(study(workdir, method, cache="kept")) == before
    method.version = "2"
    assert share(study(workdir, method, cache="kept")) < before


def test_every_caller_gives_the_same_numbers_on_a_cluster(workdir):
    from distributed import LocalCluster

    options = dict(n_workers=1, processes=False, dashboard_address=None, host="127.0.0.1")
    with LocalCluster(protocol="tcp", **options) as cluster:
        scheduler = cluster.scheduler
        for study in CALLERS:
            tasks = scheduler.n_tasks
            there = study(workdir, "leverage", scheduler=cluster.scheduler_address)
            assert scheduler.n_tasks > tasks
            assert share(there) == share(study(workdir, "leverage"))


def test_a_dataset_is_labeled_by_policies_and_their_seeds(workdir):
    config, given = jbqa.SystemConfig(**SMALL), {"mine": [first_beams, last_beams]}
    data = jbqa.generate("d.h5", config, 3, solvers="rhc", policies=given, seed=2)
    assert data.methods == ("rhc", "mine 0", "mine 1") and not list(jbqa.verify(data))
    problem = data.problem(2)
    assert data[2]["mine 1/ee"] == jbqa.evaluate(problem, last_beams(problem)).ee


@pytest.mark.parametrize("env_id", [name for name in gym.registry if name.startswith("JBQA")])
def test_episodes_are_those_of_a_loop(env_id):
    settings = SMALL | ({"n_steps": 3, "n_codewords": 16} if "-Tra" in env_id else {})
    env = gym.make(gym.spec(env_id), **settings)

    class Fixed:
        observation_space, action_space = env.observation_space, env.action_space

        def predict(self, observation):
            return np.ones(self.action_space.shape, self.action_space.dtype), None

    means = []
    for seed in (7, 8):
        env.reset(seed=seed)
        paid, is_over = [], False
        while not is_over:
            _, reward, terminated, truncated, info = env.step(Fixed().predict(None)[0])
            paid += [reward] if "ee" in info else []
            is_over = terminated or truncated
        means.append(np.mean(paid))
    report = jbqa.compare_episodes(env_id, {"m": Fixed()}, rules=(), episodes=2, seed=7, **settings)
    assert report.summary()["m"]["objective"] == pytest.approx(np.mean(means))
