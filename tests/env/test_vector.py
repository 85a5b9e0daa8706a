import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import jbqa_env  # noqa: F401
from support import SMALL

IDS = ["JBQA-v0", "JBQA-Sequential-v0"]


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        for name in theirs:
            assert_same(ours[name], theirs[name])
    else:
        np.testing.assert_allclose(np.stack(ours).astype(float), np.stack(theirs), rtol=1e-12)


def assert_lockstep(ours, theirs, steps=9):
    np.testing.assert_array_equal(ours.reset(seed=5)[0], theirs.reset(seed=5)[0])
    theirs.action_space.seed(0)
    for _ in range(steps):
        actions = theirs.action_space.sample()
        for mine, other in zip(ours.step(actions), theirs.step(actions), strict=True):
            assert_same(mine, other)


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize(
    "options",
    [SMALL, SMALL | {"snr_db": None}, {"n_chains": 2, "channels": "munich", "snr_range": (0, 9)}],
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
@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_async_vector_env(env_id, context):
    singles = gym.make_vec(env_id, 2, "async", {"context": context}, **SMALL)
    assert_lockstep(gym.make_vec(env_id, 2, **SMALL), singles)
    singles.close()


def test_threads_and_pickling_change_nothing():
    one, two = (gym.make_vec("JBQA-v0", 200, workers=n) for n in (1, 2))
    assert_lockstep(one, two, steps=3)
    copy, actions = pickle.loads(pickle.dumps(two)), two.action_space.sample()
    for _ in range(2):
        np.testing.assert_array_equal(copy.step(actions)[1], two.step(actions)[1])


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
    with pytest.raises(ValueError, match="vectorization_mode='sync'"):
        gym.make_vec("JBQA-v0", 2, receiver="bit-true")
    envs = gym.make_vec("JBQA-v0", 2)
    envs.reset()
    with pytest.raises(ValueError, match="outside the action space"):
        envs.step(np.full((2, 16), 99))
