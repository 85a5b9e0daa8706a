"""Why put hardware into the loop? One chain of this receiver is broken, and a policy learns that.

    python examples/adapt_to_hardware.py [BURSTS] [TEST_CHANNELS]

It plots the measured EE against the bursts that three methods have spent on getting to know the
receiver: `search` on the model, `search` on a calibrated model, and a policy that learns from
measurements. None of them is told which chain is broken, or how.
"""

import sys
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

import jbqa

bursts = int(sys.argv[1]) if len(sys.argv) > 1 else 400
n_test = int(sys.argv[2]) if len(sys.argv) > 2 else 300
config = jbqa.SystemConfig(quantizer="uniform")
M = config.n_chains
faults = {"noise": [0, 0, 0.1, 0, 0, 0, 0, 0]}
env: Any = gym.make(
    "JBQA-v0", receiver="bit-true", receiver_options={"impairments": faults}
).unwrapped
test = jbqa.open_source(config).problems(n_test, seed=1)


def mean_measured_ee(decide: Callable[[jbqa.Problem], Any]) -> float:
    """On the test channels, with the same bursts for every method."""
    rewards = []
    for row, problem in enumerate(test):
        env.reset(seed=row, options={"problem": problem})
        rewards.append(env.step(decide(problem))[1])
    return float(np.mean(rewards))


def searching(model: jbqa.SystemConfig) -> Callable[[jbqa.Problem], Any]:
    return lambda problem: jbqa.solve(jbqa.Problem(problem.channel, model), "search").allocation


class Counting(jbqa.hardware.BitTrueReceiver):
    bursts = 0

    def process(self, samples: Any) -> Any:
        self.bursts += 1
        return super().process(samples)


# One table of distortion fits a single bad chain poorly, so `calibrate` would refuse it.
counting = Counting(jbqa.hardware.Impairments(**faults))  # type: ignore[arg-type]
calibrated = jbqa.hardware.calibrate(counting, config, tolerance=1)
by_model, by_calibration = (mean_measured_ee(searching(each)) for each in (config, calibrated))

# The policy takes the beams and bits of `pretrained`. It learns two numbers for each chain: how
# useful a beam that chain should get, and how many bits more or fewer.
pretrained = jbqa.load_policy("pretrained")


def proposal(problem: jbqa.Problem) -> tuple[Any, Any]:
    """The codewords and bits of `pretrained`, with the beam that is missed least first."""
    chosen = pretrained.allocate(problem)
    heard = problem.gains[chosen.codewords] * np.sqrt(chosen.powers / config.max_power)
    heard /= np.sqrt(1 + 0.04 * (np.abs(heard) ** 2).sum(axis=1, keepdims=True))  # distortion
    order = np.argsort(-np.linalg.inv(np.eye(M) + heard @ heard.conj().T).diagonal().real)
    return chosen.codewords[order], chosen.bits[order]


def action(codewords: Any, bits: Any, weights: Any) -> Any:
    ranks = weights[0].argsort().argsort()
    wanted = (bits[ranks] + np.rint(weights[1]).astype(int)).clip(1, 8)
    return env.interface.to_action(codewords[ranks], wanted)


def adapted_action(problem: jbqa.Problem) -> Any:
    return action(*proposal(problem), weights)


weights, stream = np.zeros((2, M)), np.random.default_rng(0)
curve = {0: mean_measured_ee(adapted_action)}
env.reset(seed=n_test)
for spent in range(2, bursts + 1, 2):
    # Evolution strategies: try a random change and its opposite on one channel.
    env.reset()
    proposed, change = proposal(env.problem), stream.normal(0, 0.6, weights.shape)
    better, worse = (env.step(action(*proposed, weights + sign * change))[1] for sign in (1, -1))
    weights += 0.5 * np.log(better / worse) * change
    if spent % (bursts // 8) < 2:
        curve[spent] = mean_measured_ee(adapted_action)
        env.reset(seed=n_test + spent)

figure = Figure(figsize=(5.5, 3.9), layout="constrained")
axes = figure.subplots()
axes.plot(list(curve), list(curve.values()), "o-", label="policy that learns from measurements")
axes.plot([counting.bursts, bursts], [by_calibration] * 2, "--", label="calibration, then search")
axes.plot([0, bursts], [by_model] * 2, "k:", label="search on the model")
axes.set(xlabel="bursts spent", ylabel="measured EE (bit/s/Hz/W)")
axes.grid(alpha=0.3)
figure.legend(loc="outside upper center", frameon=False)
figure.savefig("adapting.png", dpi=150)
adapted = curve[max(curve)]
print("Changes of the chains' bits:", np.rint(weights[1]).astype(int))
print(f"Measured EE: model {by_model:.2f}, calibrated {by_calibration:.2f}, adapted {adapted:.2f}")
