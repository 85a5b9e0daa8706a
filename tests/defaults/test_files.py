"""No file runs code or replaces another's numbers, and no result stands in for another."""

import base64
import functools
import json
import os
import pickle
import subprocess
import sys
import threading
import zipfile
from dataclasses import dataclass

import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnvWrapper, VecNormalize

from jbqa_agents import AsTrained, JBQAVecEnv, sweep
from jbqa_env import optimize_power
from jbqa_oracle import register_solver, solve_many
from jbqa_oracle.runner.state import state_digest
from support import DATA, SMALL, SMALL_FLAGS, loaded_agent, problems


def ee(policy=None, **options):
    policies = {} if policy is None else {"mine": policy}
    options = {"solvers": (), "samples": 2} | SMALL | options
    return sweep({"snr_db": [10]}, policies, **options).summary()[0]["ee"]


def trained(wrap=lambda env: env, **options):
    env = wrap(JBQAVecEnv("JBQA-Continuous-v0", 2, **SMALL))
    return PPO("MlpPolicy", env, n_steps=2, batch_size=4, seed=0, **options).learn(4)


class Marker:
    def __reduce__(self):
        return os.mkdir, ("ran",)


class InTensor:
    """PyTorch's way to unpickle a tensor's storage would open this inner pickle."""

    def __reduce__(self):
        return torch.storage._load_from_bytes, (pickle.dumps(Marker()),)


def with_entry(name, value):
    with zipfile.ZipFile("plain.zip") as old, zipfile.ZipFile("model.zip", "w") as new:
        entry = {":serialized:": base64.b64encode(pickle.dumps(value)).decode()}
        data = json.dumps(json.loads(old.read("data")) | {name: entry})
        for member in old.namelist():
            new.writestr(member, data if member == "data" else old.read(member))
    return "model.zip"


def test_a_model_runs_no_code_from_its_files(workdir):
    options = {"activation_fn": torch.nn.ReLU, "optimizer_class": torch.optim.RMSprop}
    (model := trained(policy_kwargs=options)).save("plain.zip")
    for name in ("note", "lr_schedule", "env"):
        assert ee(with_entry(name, Marker())) == ee(model)
    for name in ("policy_class", "policy_kwargs", "observation_space", "_last_obs"):
        with pytest.raises(ValueError, match="needs posix.mkdir|needs nt.mkdir"):
            ee(with_entry(name, Marker()))
    with pytest.raises(ValueError, match="cannot be loaded"):
        ee(with_entry("policy_kwargs", InTensor()))
    trained(VecNormalize).save("behind.zip")
    (workdir / "vecnormalize.pkl").write_bytes(pickle.dumps(Marker()))
    for use in (
        lambda: ee("behind.zip"),
        lambda: ee("behind.zip+vecnormalize.pkl"),
        lambda: AsTrained(model, normalize="vecnormalize.pkl"),
    ):
        with pytest.raises(ValueError, match="trust=True"):
            use()
    assert not (workdir / "ran").exists()


def test_a_trusted_model_may_have_classes_of_its_own(jbqa):
    class Mine(torch.nn.Tanh):
        pass

    (model := trained(policy_kwargs={"activation_fn": Mine})).save("m.zip")
    assert ee("m.zip", trust=True) == ee(model)
    system = " ".join(SMALL_FLAGS)
    jbqa(f"generate d.h5 --samples 1 --solvers rhc {system}")
    for line in (
        "evaluate d.h5 --solvers rhc --policy m.zip",
        f"sweep --vary snr_db=0 --samples 1 --solvers rhc {system} --policy m.zip",
    ):
        assert "pass --trust" in jbqa(line, status=2) and "m.zip" in jbqa(f"{line} --trust")
    for line in ("suite run m.zip", "track --policy m.zip"):
        assert "pass --trust" in jbqa(line, status=2)


@pytest.mark.parametrize("name", ["ppo", "maskable"])
def test_a_released_model_with_our_network_needs_no_trust(name):
    assert loaded_agent(DATA / "2ce3b6a" / f"{name}.zip").policy.features_extractor.network


def test_a_wrapper_of_unknown_effect_is_refused_until_the_user_vouches_for_it():
    class Logged(VecEnvWrapper):
        def reset(self):
            return self.venv.reset()

        def step_wait(self):
            return self.venv.step_wait()

    with pytest.raises(ValueError, match="Logged, whose effect is unknown"):
        ee(model := trained(Logged))
    assert ee(AsTrained(model)) == ee(trained())


def test_statistics_of_another_run_are_not_taken_for_a_models_own(workdir):
    trained(VecNormalize).save("model.zip")
    (other := trained(VecNormalize).learn(8)).get_env().save("vecnormalize.pkl")
    with pytest.raises(ValueError, match=r"model.zip\+FILE.pkl"):
        ee("model.zip")
    other.save("model.zip")
    assert ee("model.zip") == ee(other)


def test_a_sweep_replaces_only_one_over_the_same_settings(jbqa, workdir):
    line = f"sweep --samples 1 --solvers rhc --out s {' '.join(SMALL_FLAGS)} --vary"
    jbqa(f"{line} snr_db=0,5")
    jbqa(f"{line} snr_db=1,2,3")
    before = {path: path.read_bytes() for path in (workdir / "s").rglob("*.*")}
    assert "a sweep over snr_db" in jbqa(f"{line} kappa=0,1", status=2)
    assert before == {path: path.read_bytes() for path in (workdir / "s").rglob("*.*")}
    jbqa(f"{line} kappa=0,1 --name kappa")


def test_solve_many_asks_for_the_method():
    with pytest.raises(ValueError, match="Name the method"):
        solve_many(problems(1))


def spend(problem, rng, bits):
    return optimize_power(problem, range(3), [int(bits)] * 3)


@dataclass
class Rule:
    bits: object

    def __call__(self, problem, rng):
        return spend(problem, rng, self.bits)


FORMS = {
    "object": Rule,
    "tensor": lambda bits: Rule(torch.tensor(bits)),
    "method": lambda bits: Rule(bits).__call__,
    "partial": lambda bits: functools.partial(spend, bits=bits),
    "closure of a list": lambda bits: (lambda held: lambda p, rng: spend(p, rng, held[0]))([bits]),
    "closure of a lambda": lambda bits: (lambda held: lambda p, rng: spend(p, rng, held()))(
        {1: lambda: 1, 3: lambda: 3}[bits]
    ),
    "closure": lambda bits: lambda problem, rng: spend(problem, rng, bits),
}


@pytest.mark.parametrize("form", FORMS)
def test_one_version_with_other_arguments_has_its_own_results(form, tmp_path):
    def run(bits, cache):
        register_solver("mine", FORMS[form](bits), version="1")
        return ee(solvers="mine", cache=cache)

    assert [run(bits, tmp_path) for bits in (3, 1, 3)] == [run(bits, None) for bits in (3, 1, 3)]
    assert len(list(tmp_path.iterdir())) == 2


def test_an_objects_state_has_one_hash_in_every_process_or_none():
    made = "types.SimpleNamespace(names={'a', 'b', 'c'}, weights=numpy.ones(2), rule=len)"
    code = "import numpy, types; from jbqa_oracle.runner.state import state_digest as digest; "
    command = [sys.executable, "-c", f"{code}print(digest({made}))"]
    found = {
        subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": seed}) for seed in "12"
    }
    assert len(found) == 1 and b"None" not in found.pop()
    assert state_digest(Rule(threading.Lock())) is None


def test_a_closure_counts_as_it_is_now_but_for_its_log():
    def rule():
        log.append(bits + len(one) + len(other))

    log, bits, one, other = [], 3, {"rule": rule}, {"rule": rule}
    before = state_digest(rule)
    rule()
    assert state_digest(rule) == before
    bits = 1
    assert state_digest(rule) != before
