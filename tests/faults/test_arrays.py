"""Public functions, given arrays of other shapes, types and strides: right, or a ValueError."""

import functools
from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from jbqa_agents import JBQAVecEnv, TorchModel, load_policy
from jbqa_env import (
    Allocation,
    CombinerAllocation,
    Problem,
    SystemConfig,
    evaluate,
    open_source,
    optimize_power,
    simulate_link,
)
from jbqa_env.hardware import BitTrueReceiver, ChainSettings, Link
from jbqa_env.tracking import decode
from jbqa_oracle import Expert, TrackingRule, solve
from support import SMALL, random_channels

pytestmark = pytest.mark.filterwarnings("ignore:The given NumPy array is not writable")

CONFIG = SystemConfig(**SMALL)
H, CHAINS, POWERS = random_channels(16, 4), ([4, 0, 2], [3, 2, 4]), np.array([8, 2, 4, 1]) / 1024
PROBLEM = Problem(H, CONFIG)
OBLIQUE = Problem(H, CONFIG.replace(oversampling=2, csi_error_db=-10))
TRACKING = {name: SMALL[name] for name in ("n_antennas", "n_users", "n_chains")} | {"n_steps": 3}
policy = functools.cache(load_policy)


def solved(problem):
    return solve(problem, "leverage").rates


def stepped(env_id, action, reset=None, **options):
    env = gym.make(env_id, disable_env_checker=True, **options).unwrapped
    env.reset(seed=0, options=reset)
    return env.step(action)[1]


def batch_stepped(env_id, actions, **options):
    envs = gym.make_vec(env_id, 2, **options)
    envs.reset(seed=0)
    return envs.step(actions)[1]


def sb3_stepped(actions):
    envs = JBQAVecEnv("JBQA-v0", 2, seed=0, **SMALL)
    envs.reset()
    return envs.step(actions)[1]


def action_of(env_id, **options):
    (space := gym.make(env_id, **options).action_space).seed(0)
    return space.sample()


def predicting(make_agent, env_id, **options):
    env = gym.make(env_id, **options)
    return lambda seen: make_agent(env).predict(seen)[0], env.reset(seed=0)[0]


def modeled(*arrays):
    try:
        tensors = [torch.as_tensor(each) for each in arrays]
    except (TypeError, RuntimeError) as error:  # It is no tensor, so JBQA never sees it.
        raise ValueError from error
    value = TorchModel(CONFIG).double()(*tensors).numpy()
    if not all(each.isfinite().all() for each in tensors):
        raise ValueError  # As everywhere in PyTorch, such values pass through.
    return value


def measured(*arrays):
    with closing(Link("bit-true", CONFIG, n_pilots=256, n_data=256)) as link:
        problem = Problem(H, CONFIG.replace(quantizer="uniform"))
        return link.measure(problem, Allocation(*arrays), np.random.default_rng(0)).rates


def processed(samples):
    receiver = BitTrueReceiver()
    receiver.configure(ChainSettings(4, (3, 0), (3, 2), (4096, 9000)))
    return receiver.process(samples).reshape(5, 2)  # Any number of rows is right.


ACTION, MOVE = action_of("JBQA-v0", **SMALL), action_of("JBQA-Tracking-v1", **TRACKING)
# Each is a function, and then arrays that it takes.
CALLS = {
    "Problem": (lambda h: solved(Problem(h, CONFIG)), H),
    "estimate": (lambda e: solved(Problem(H, CONFIG, estimate=e)), H + 0.25),
    "many": (
        lambda h, snr: [solved(p) for p in Problem.many(h, CONFIG, snr)],
        np.stack([H, H**2]),
        [0, 20],
    ),
    "from_gains": (
        lambda gains, noise, errors: solved(
            Problem.from_gains(gains, OBLIQUE.config, beam_noise=noise, error_variance=errors)
        ),
        *(OBLIQUE.gains, OBLIQUE.beam_noise, OBLIQUE.error_variance),
    ),
    "gains_of": (PROBLEM.gains_of, H),
    "as_known": (lambda gains: solved(OBLIQUE.as_known(gains)), OBLIQUE.gains),
    "draw": (lambda h: solved(open_source(CONFIG).draw(np.random.default_rng(0), h)), H),
    "evaluate": (lambda *a: evaluate(PROBLEM, Allocation(*a)).rates, *CHAINS, POWERS),
    "precoders": (
        lambda v: evaluate(PROBLEM, Allocation(*CHAINS, precoders=v)).rates,
        np.sqrt(POWERS).reshape(4, 1, 1) * 1j,
    ),
    "combiner": (
        lambda *a: evaluate(PROBLEM, CombinerAllocation(*a)).rates,
        *(np.exp(1j * np.outer(range(16), [0.3, 1, 2])) / 4, CHAINS[1], POWERS),
    ),
    "optimize_power": (lambda *a: optimize_power(PROBLEM, *a).powers, *CHAINS),
    "start": (
        lambda *a: solve(PROBLEM, "search", start=Allocation(*a), effort=0.05).rates,
        *(*CHAINS, POWERS),
    ),
    "simulate_link": (
        lambda *a: simulate_link(PROBLEM, Allocation(*a), symbols=64).ber,
        *(*CHAINS, POWERS),
    ),
    "measure": (measured, *CHAINS, POWERS),
    "limits": (lambda dbm: solved(Problem(H, CONFIG.replace(max_power_dbm=dbm))), [0, 5, 10, 20]),
    "step": (lambda a: stepped("JBQA-v0", a, **SMALL), ACTION),
    "continuous step": (
        lambda a: stepped("JBQA-Continuous-v0", a, **SMALL),
        action_of("JBQA-Continuous-v0", **SMALL),
    ),
    "tracking step": (lambda a: stepped("JBQA-Tracking-v1", a, **TRACKING), MOVE),
    "reset": (lambda h: stepped("JBQA-v0", ACTION, {"channel": h}, **SMALL), H),
    "batch step": (lambda a: batch_stepped("JBQA-v0", a, **SMALL), [ACTION] * 2),
    "sequential step": (lambda a: batch_stepped("JBQA-Sequential-v0", a, **SMALL), [3, 17]),
    "tracking batch": (lambda a: batch_stepped("JBQA-Tracking-v1", a, **TRACKING), [MOVE] * 2),
    "SB3 step": (sb3_stepped, [ACTION] * 2),
    "Expert": predicting(lambda env: Expert(env, "leverage"), "JBQA-v0", **SMALL),
    "Policy": predicting(lambda env: load_policy("pretrained", env), "JBQA-v0", **SMALL),
    "logits": (
        lambda seen: policy("pretrained").logits(seen, CONFIG),
        gym.make("JBQA-v0", **SMALL).reset(seed=0)[0],
    ),
    "TrackingRule": predicting(TrackingRule, "JBQA-Tracking-v1", **TRACKING),
    "Tracker": predicting(
        lambda env: load_policy("pretrained-tracker", env), "JBQA-Tracking-v1", **TRACKING
    ),
    "decode": (
        lambda seen: decode(seen, gym.make("JBQA-Tracking-v1", **TRACKING).unwrapped.config).gains,
        gym.make("JBQA-Tracking-v1", **TRACKING).reset(seed=0)[0],
    ),
    "TorchModel": (modeled, [PROBLEM.gains], [[1.0, 0, 1, 0, 1, 0]], [[3.0] * 6], [POWERS]),
    "process": (processed, H[:5] / 4),
}


def unaligned(array):
    moved = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    moved[...] = array
    return moved


def read_only(array):
    (array := array.copy()).flags.writeable = False
    return array


SAME = [
    np.asfortranarray,
    np.ndarray.tolist,
    unaligned,
    read_only,
    lambda a: a.repeat(2, axis=-1)[..., ::2],
    lambda a: a[::-1].copy()[::-1],
    lambda a: a.astype(a.dtype.newbyteorder()),
    lambda a: a.astype(np.result_type(a, np.longdouble)),
    lambda a: a.astype(np.result_type(a, float)),
    lambda a: a.astype(object),
    np.ma.masked_array,
]
OTHER = [
    lambda a: a[..., :-1],
    lambda a: a[..., :0],
    lambda a: np.concatenate([a, a[..., :1]], axis=-1),
    lambda a: np.concatenate([a] * 40, axis=-1),
    lambda a: a[..., None].repeat(2, axis=-1),
    lambda a: a[None, None],
    lambda a: a[:-1],
    lambda a: a.ravel(),
    lambda a: a if a.shape == a.T.shape else a.T,
    lambda a: a.astype(str),
    lambda a: np.full(a.shape, "x"),
    lambda a: np.full(a.shape, None),
    lambda a: a * np.inf,
    lambda a: a if np.iscomplexobj(a) else a + 1j,
    lambda a: [a.tolist(), [0]],
]


@functools.cache
def right_value(name):
    function, *arrays = CALLS[name]
    return np.ravel(function(*map(np.array, arrays)))


def check(name, place, changes):
    function, *arrays = CALLS[name]
    expected, arrays = right_value(name), list(map(np.array, arrays))
    for change in changes:
        with np.errstate(invalid="ignore"):
            arrays[place] = change(np.asanyarray(arrays[place]))
    try:
        found = function(*arrays)
    except ValueError:
        return
    np.testing.assert_allclose(np.ravel(found), expected, rtol=1e-6)


@pytest.mark.parametrize("name", CALLS)
def test_each_change_alone(name):
    for place in range(len(CALLS[name]) - 1):
        for index, change in enumerate(SAME + OTHER):
            print(place, index)  # A failure then shows its change.
            check(name, place, [change])


@pytest.mark.parametrize("name", CALLS)
def test_strides_make_no_difference(name):
    function, *arrays = CALLS[name]
    found = function(*(np.asfortranarray(np.repeat(a, 2, axis=-1))[..., ::2] for a in arrays))
    np.testing.assert_allclose(np.ravel(found), right_value(name), rtol=1e-6)


@given(st.data())
@settings(max_examples=300)
def test_changes_together(data):
    name = data.draw(st.sampled_from(list(CALLS)))
    changes = [*data.draw(st.lists(st.sampled_from(SAME[:7]), max_size=2))]
    changes.append(data.draw(st.sampled_from(SAME + OTHER)))
    check(name, data.draw(st.integers(0, len(CALLS[name]) - 2)), changes)
