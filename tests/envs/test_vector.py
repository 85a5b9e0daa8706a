import copy
import multiprocessing
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from jbqa_env.runtime.compiler import Pinned
from jbqa_env.runtime.threads import thread_map
from support import AIDED, SMALL, assert_lockstep, assert_same

IDS = ["JBQA-v0", "JBQA-Sequential-v0", "JBQA-Continuous-v0"]


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize(
    "options",
    [
        SMALL,
        SMALL | AIDED,
        SMALL | {"snr_db": None, "observation": "magnitudes"},
        {"n_chains": 2, "channels": "munich", "snr_range": (0, 9)},
    ],
)
def test_native_equals_single_envs(env_id, mode, options):
    native = gym.make_vec(env_id, 5, autoreset_mode=mode, **options)
    singles = gym.make_vec(env_id, 5, "sync", {"autoreset_mode": mode}, **options)
    assert native.metadata["autoreset_mode"] is mode
    assert (native.action_space, native.observation_space) == (
        singles.action_space,
        singles.observation_space,
    )
    assert_lockstep(native, singles)


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("context", [pytest.param("fork", marks=pytest.mark.posix), "spawn"])
def test_async_vector_env(env_id, context):
    singles = gym.make_vec(env_id, 2, "async", {"context": context}, **SMALL)
    assert_lockstep(gym.make_vec(env_id, 2, **SMALL), singles)
    singles.close()


def play(envs, steps=6):
    envs.action_space.seed(1)
    return [envs.step(envs.action_space.sample()) for _ in range(steps)]


def started(env_id="JBQA-v0", **options):
    envs = gym.make_vec(env_id, 203, **SMALL, **options)
    envs.reset(seed=3)
    return envs


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("workers", [2, 6])
def test_threads_change_no_bit(env_id, workers):
    one, many = (started(env_id, workers=n, snr_range=(-5, 15), **AIDED) for n in (1, workers))
    for mask in np.random.default_rng(0).random((20, 203)) < 0.5:
        np.testing.assert_equal(play(many, 5), play(one, 5))
        np.testing.assert_equal(*(e.reset(options={"reset_mask": mask}) for e in (many, one)))


def test_batches_in_several_threads_share_helpers():
    results = thread_map(lambda _: play(started(workers=2), 40), range(3), 3)
    np.testing.assert_equal(results, [play(started(workers=1), 40)] * 3)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_has_streams_of_its_own(duplicate):
    envs = started(workers=2)
    twin = duplicate(envs)
    np.testing.assert_equal(play(twin), play(envs))


@pytest.mark.posix
def test_a_forked_child_plays_on():
    envs, context = started(workers=2), multiprocessing.get_context("fork")
    receiver, sender = context.Pipe()
    child = context.Process(target=lambda: sender.send(play(envs)))
    child.start()
    assert receiver.poll(60)
    np.testing.assert_equal(receiver.recv(), play(envs))
    child.join()


@pytest.mark.parametrize("env_id", IDS)
def test_later_steps_leave_earlier_results_alone(env_id):
    envs = started(env_id)
    results = play(envs)
    kept = copy.deepcopy(results)
    play(envs)
    np.testing.assert_equal(results, kept)


@pytest.mark.parametrize("env_id", IDS)
def test_episodes_out_of_step_equal_single_envs(env_id):
    native, singles = gym.make_vec(env_id, 11, **SMALL), gym.make_vec(env_id, 11, "sync", **SMALL)
    assert_lockstep(native, singles, steps=1)
    for mask in np.random.default_rng(0).random((12, 11)) < 0.6:
        assert_same(*(envs.reset(options={"reset_mask": mask})[0] for envs in (native, singles)))
        for mine, other in zip(play(native, 1)[0], play(singles, 1)[0], strict=True):
            assert_same(mine, other)


def interrupt(patch, name, call=Pinned.call):
    def cut_short(self, kernel, *arguments):
        if kernel.__name__ == name:
            raise KeyboardInterrupt
        return call(self, kernel, *arguments)

    patch.setattr(Pinned, "call", cut_short)


@pytest.mark.parametrize("cut_short", ["serve", "is_finished"])
@pytest.mark.parametrize("steps", [0, 1])
def test_a_reset_after_ctrl_c_starts_clean(monkeypatch, cut_short, steps):
    envs = started(workers=1 if cut_short == "serve" else 2)  # Alone, a thread waits for nobody.
    play(envs, steps)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt(patch, cut_short)
        play(envs, 1)
    envs.reset(seed=3)
    np.testing.assert_equal(play(envs), play(started()))


def test_episodes_cut_short_while_paying_are_restarted(monkeypatch):
    envs = started(workers=1, autoreset_mode="SameStep")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt(patch, "serve")
        play(envs, 1)
    envs.reset(options={"reset_mask": np.arange(envs.num_envs) < 2})
    assert (play(envs, 2)[1][1] > 0).all()


@pytest.mark.parametrize("scale, message", [(1e6, "200 dB above"), (1e-120, "too extreme")])
def test_a_refused_channel_is_never_played(scale, message):
    channels = np.random.default_rng(0).normal(size=(2, 64, 12)) * [[[1e-6]], [[scale]]] + 0j
    envs = gym.make_vec("JBQA-v0", 1, channels=channels, snr_db=None)
    envs.reset(seed=1)
    with pytest.raises(ValueError, match=message):
        envs.reset(seed=0)
    with pytest.raises(gym.error.ResetNeeded):
        play(envs)


def test_manual_resets_and_masks():
    mode = {"autoreset_mode": AutoresetMode.DISABLED}
    native, singles = (
        gym.make_vec(IDS[1], 4, **mode, **SMALL),
        gym.make_vec(IDS[1], 4, "sync", mode, **SMALL),
    )
    assert_lockstep(native, singles, steps=2)
    mask = np.array([True, False, True, True])
    observed = [envs.reset(options={"reset_mask": mask})[0] for envs in (native, singles)]
    np.testing.assert_array_equal(*observed)
    np.testing.assert_array_equal(native.action_masks(), singles.call("action_masks"))
    assert_same(native.step([9] * 4)[1], singles.step([9] * 4)[1])
    with pytest.raises(gym.error.ResetNeeded):
        native.step([0] * 4)


def test_sampled_actions_cover_the_space_evenly():
    space = gym.make_vec("JBQA-v0", 2400).action_space
    space.seed(0)
    codewords, levels = np.split(space.sample(), 2, axis=1)
    np.testing.assert_allclose(np.bincount(codewords.ravel()), [1600] * 12, rtol=0.1)
    np.testing.assert_allclose(np.bincount(levels.ravel()), [2400] * 8, rtol=0.1)


def test_refusals():
    envs = gym.make_vec("JBQA-v0", 2)
    envs.reset()
    with pytest.raises(ValueError, match="outside the action space"):
        envs.step(np.full((2, 16), 99))
    with pytest.raises(ValueError, match="true or false"):
        envs.reset(options={"reset_mask": [0, 1]})


@pytest.mark.parametrize("seed", [7, [7, 1]])
def test_a_seed_also_seeds_the_batchs_own_generator(seed):
    envs = gym.make_vec("JBQA-v0", 2)
    envs.reset(seed=seed)
    assert envs.np_random_seed == 7 and envs.np_random.random() == np.random.default_rng(7).random()


@pytest.mark.parametrize(
    ("env_id", "limit"),
    [("JBQA-v0", 1), ("JBQA-Sequential-v0", 3), ("JBQA-Tracking-v1", 2), ("JBQA-v0", 5)],
)
def test_a_time_limit_acts_as_gymnasiums_wrapper_does(env_id, limit):
    native, wrapped = (
        gym.make_vec(env_id, 2, mode, max_episode_steps=limit) for mode in (None, "sync")
    )
    assert_lockstep(native, wrapped)
