"""Channel functions, environments and files, used as other libraries lead users to expect."""

import os
import subprocess
import sys

import gymnasium as gym
import h5py
import minari
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jbqa_agents import JBQAVecEnv, sweep
from jbqa_datasets import export_minari, generate
from jbqa_env import MaskInObservation, RateCost, SystemConfig, open_source, read_channels
from jbqa_env.base.outputs import new_output
from jbqa_env.runtime import shipping
from jbqa_oracle import Expert
from support import SMALL, random_channels


def rayleigh(config, rng):
    return rng.normal(size=(*config.channel_shape, 2)) @ [1, 1j]


def test_a_channel_function_sees_its_rows_snr():
    seen = []
    source = open_source(
        channels=lambda config, rng: seen.append(config.snr_db) or rayleigh(config, rng),
        snr_range=(-20, 0),
    )
    drawn = [problem.config.snr_db for problem in source.problems(5, seed=0)]
    assert len(set(drawn)) == 5 and set(drawn) <= set(seen)


def test_a_channel_function_with_a_seed_of_its_own_is_refused():
    source = open_source(channels=lambda config, rng: rayleigh(config, np.random.default_rng(0)))
    with pytest.raises(ValueError, match="random generator"):
        source.problems(5, seed=0)


def test_a_cache_tells_models_apart_that_agree_on_most_rows(tmp_path):
    class Blocked:
        version = "1"

        def __init__(self, chance):
            self.chance = chance

        def __call__(self, config, rng):
            return rayleigh(config, rng) * [1, 1, 1, 1e-3 if rng.random() < self.chance else 1]

    def mean_ee(chance, cache):
        options = dict(solvers="rhc", samples=16, cache=cache, channels=Blocked(chance), **SMALL)
        return sweep({"snr_db": [0]}, **options).summary()[0]["ee"]

    assert mean_ee(0.05, tmp_path) != mean_ee(0.3, tmp_path) == mean_ee(0.3, None)


@pytest.mark.parametrize("make", [gym.make, lambda *a, **k: gym.make_vec(*a, 2, **k)])
def test_an_assignment_to_an_environment_acts_or_is_refused(make):
    def first(**assigned):
        env = make("JBQA-v0", **SMALL).unwrapped
        for name, value in assigned.items():
            setattr(env, name, value)
        return env.reset()[0]

    quiet = dict(source=open_source(snr_db=-20, **SMALL))
    loud, again, faint = (
        first(np_random=np.random.default_rng(7), **more) for more in ({}, {}, quiet)
    )
    assert np.array_equal(loud, again) and np.abs(faint).sum() < 0.2 * np.abs(loud).sum()
    with pytest.raises(AttributeError):
        first(config=SystemConfig())


def test_the_vec_env_has_reset_infos():
    envs = JBQAVecEnv("JBQA-Sequential-v0", 2, **SMALL)
    envs.reset()
    single = gym.make("JBQA-Sequential-v0", **SMALL).reset()[1]
    assert single and [info.keys() for info in envs.reset_infos] == [single.keys()] * 2


def test_an_agent_finds_the_mask_under_any_key():
    def actions(keys):
        wrappers = [lambda env: MaskInObservation(env, keys)]
        envs = gym.make_vec("JBQA-Sequential-v0", 2, "sync", wrappers=wrappers, **SMALL)
        return Expert(envs, "leverage").predict(envs.reset(seed=0)[0])[0].tolist()

    assert actions(("x", "allowed")) == actions(("observation", "action_mask"))


def test_minari_replays_an_export_and_records_costs(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    source = open_source(snr_range=(0, 20), **SMALL)
    export_minari(generate(tmp_path / "d.h5", source, 3, solvers="rhc"), tmp_path / "rhc-v0")
    data = minari.load_dataset("rhc-v0")
    env = minari.DataCollector(RateCost(data.recover_environment(), 9), record_infos=True)
    for episode, start in zip(data, data.storage.get_episode_metadata(range(3)), strict=True):
        env.reset(options=start["options"])
        _, reward, *_, info = env.step(episode.actions[0])
        assert reward == pytest.approx(episode.rewards[0]) and info["cost"] > 0


def test_libraries_on_the_python_path_are_not_the_users_code(tmp_path, monkeypatch):
    for folder, name in (("target", "installed_there"), ("project", "written_here")):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / f"{name}.py").touch()
    (tmp_path / "target" / "installed_there-1.dist-info").mkdir()
    for folder, name in (("target", "installed_there"), ("project", "written_here")):
        monkeypatch.syspath_prepend(tmp_path / folder)
        monkeypatch.setitem(sys.modules, name, __import__(name))
    assert {"installed_there", "written_here"} & shipping._own_modules() == {"written_here"}


def test_a_disabled_jit_is_named():
    program = "import gymnasium, jbqa_env; gymnasium.make('JBQA-v0').reset()"
    variables = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    run = subprocess.run([sys.executable, "-c", program], env=variables, capture_output=True)
    assert b"Unset NUMBA_DISABLE_JIT" in run.stderr.splitlines()[-1]


def test_a_text_setting_is_varied_as_text(jbqa):
    line = "sweep --vary detector_csi=true,estimate --csi-error-db -5 --solvers rhc --samples 2"
    assert "estimate" in jbqa(f"{line} --out result")


def test_packed_values_are_unpacked(tmp_path):
    channels = random_channels(3, 64, 12)
    with h5py.File(tmp_path / "h.h5", "w") as file:
        for name, part in (("H_re", channels.real), ("H_im", channels.imag)):
            file[name] = np.round((part - 0.5) * 4096).astype(np.int16)
            file[name].attrs.update(scale_factor=1 / 4096, add_offset=0.5)
    np.testing.assert_allclose(read_channels(tmp_path / "h.h5"), channels, atol=1e-3)


def test_a_large_sparse_matrix_beside_the_channels_is_passed_over(tmp_path):
    channels = random_channels(3, 64, 12)
    scipy.io.savemat(tmp_path / "h.mat", {"H": channels, "graph": scipy.sparse.eye(200_000)})
    np.testing.assert_array_equal(read_channels(tmp_path / "h.mat"), channels)


def test_rare_files_are_read_or_get_their_cause(tmp_path):
    def beams(name):
        return SystemConfig(**SMALL, beam_matrix=tmp_path / name).beam_matrix.columns

    header = "# Created by Octave\n# name: W\n# type: diagonal matrix\n# rows: 16\n# columns: 16\n"
    (tmp_path / "eye.mat").write_text(header + "1\n" * 16)
    np.testing.assert_allclose(beams("eye.mat"), np.eye(16))
    scipy.io.savemat(tmp_path / "thin.mat", {"W": scipy.sparse.eye(16)})
    (tmp_path / "pointer.npy").write_text("version https://git-lfs.github.com/spec/v1\nsize 9\n")
    table = np.column_stack([np.linspace(-60, 60, 16), random_channels(16, 16).view(float)])
    names = ",".join(["tilt", *(f"re{n},im{n}" for n in range(16))])
    np.savetxt(tmp_path / "table.csv", table, delimiter=",", header=names, comments="")
    table[:, 0] = range(16)
    np.savetxt(tmp_path / "counted.csv", table, delimiter=",", header=names, comments="")
    causes = {"thin.mat": "full", "pointer.npy": "LFS", "table.csv": "tilt", "counted.csv": "tilt"}
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=cause):
            beams(name)


@pytest.mark.posix
def test_a_file_name_that_is_not_utf8_is_recorded(tmp_path):
    np.save(path := tmp_path / os.fsdecode(b"M\xe1laga.npy"), random_channels(2, 16, 4))
    source = open_source(channels=path, axes="sample,antenna,user", **SMALL)
    with generate(tmp_path / "d.h5", source, 2, solvers="rhc") as data:
        assert "laga.npy" in str(data.settings)


def test_the_draft_of_a_killed_run_does_not_block_its_folder(tmp_path):
    killed = new_output(tmp_path, folder=True)
    (killed.__enter__() / "half").touch()
    with new_output(tmp_path, folder=True) as draft:
        (draft / "whole").touch()
    assert [each.name for each in tmp_path.iterdir()] == ["whole"]


def test_an_output_leaves_the_draft_of_a_similar_name(tmp_path):
    with new_output(tmp_path / "kappa0.5") as running:
        running.touch()
        with new_output(tmp_path / "kappa0") as draft:
            draft.touch()
    assert {each.name for each in tmp_path.iterdir()} == {"kappa0", "kappa0.5"}
