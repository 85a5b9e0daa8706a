"""`jbqa_agents.tracker.belief` for one episode, with a user in each lane."""

import numpy as np
import torch

from jbqa_agents.layers import LANES, Layers, dense, relu
from jbqa_agents.tracker.belief import Belief, BeliefNetwork
from jbqa_env.base.arrays import FloatArray, IntArray, plain
from jbqa_env.runtime.compiler import array_maker, kernel
from jbqa_env.runtime.lane_arrays import get, put, zeros
from jbqa_env.runtime.lanes import LaneArray, constant, total
from jbqa_oracle.tracking.planner import QUANTILES


class CompiledBelief:
    """A network as a function of NumPy arrays. One that is not plainly ours runs in PyTorch."""

    def __init__(self, network: BeliefNetwork) -> None:
        count = network.architecture.rounds
        rounds = [f"{name}.{i}" for i in range(count) for name in ("near", "far")]
        self.network = network
        self._layers = Layers(network, BeliefNetwork, ["embed", "quantiles", "pace", *rounds])

    def __call__(self, inputs: FloatArray) -> Belief:
        """The belief, as a batch of one, for inputs [N, K, INPUTS]."""
        if (table := self._layers.table()) is None:
            with torch.inference_mode():
                belief = self.network(torch.tensor(inputs[None]).to(self.network.curiosity))
            return Belief(*(each.cpu().numpy() for each in belief))
        quantiles = np.empty((*inputs.shape[:2], QUANTILES), np.float32)
        pace = _believe(plain(inputs, np.float32), table, quantiles)
        return Belief(quantiles[None], np.array([pace]))


@kernel
def _believe(inputs: FloatArray, layers: IntArray, quantiles: FloatArray) -> float:
    (n_beams, n_users, n_inputs), width = inputs.shape, layers[0, 2]
    blocks = -(-n_users // LANES)
    hidden, shares = zeros((blocks, n_beams, width), np.float32), zeros((blocks,), np.float32)
    work = zeros((max(n_inputs, QUANTILES),), np.float32)
    for k in range(n_users):
        put(shares, k // LANES, k % LANES, 1 / n_users)
    for b, n in np.ndindex(blocks, n_beams):
        for lane, f in np.ndindex(min(LANES, n_users - b * LANES), n_inputs):
            put(work, f, lane, inputs[n, b * LANES + lane, f])
        dense(layers[0], work, hidden[b, n])
        for f in range(width):
            hidden[b, n, f] = relu(hidden[b, n, f])
    for i in range(3, len(layers), 2):
        _mix(layers[i], layers[i + 1], shares, hidden)
    for b, n in np.ndindex(blocks, n_beams):
        dense(layers[1], hidden[b, n], work)
        for lane, q in np.ndindex(min(LANES, n_users - b * LANES), QUANTILES):
            quantiles[n, b * LANES + lane, q] = get(work, q, lane)
    dense(layers[2], _means(hidden, shares)[2], work)
    return float(get(work, 0, 0))


@array_maker
def _mix(near: IntArray, far: IntArray, shares: LaneArray, hidden: LaneArray) -> None:
    """One round. A third of each layer's outputs is for each of its three uses."""
    blocks, n_beams, width = hidden.shape
    (of_beam, of_user, overall), spare = _means(hidden, shares), zeros((width,), np.float32)
    for n in range(n_beams):
        _apply_third(far, 0, of_beam[n], spare)
    _apply_third(far, 2, overall, spare)
    nearby = zeros((n_beams, 3 * width), np.float32)
    for b in range(blocks):
        _apply_third(far, 1, of_user[b], spare)
        for n in range(n_beams):
            dense(near, hidden[b, n], nearby[n])
        for n, f in np.ndindex(n_beams, width):
            sides = nearby[n - 1, width + f] + nearby[n + 1 - n_beams, 2 * width + f]
            hidden[b, n, f] += relu(
                nearby[n, f] + sides + of_beam[n, f] + of_user[b, f] + overall[f]
            )


@array_maker
def _apply_third(layer: IntArray, part: int, x: LaneArray, spare: LaneArray) -> None:
    third, skipped = layer.copy(), 4 * part * len(x)  # bytes
    third[0], third[1], third[2] = layer[0] + skipped * len(x), layer[1] + skipped, len(x)
    dense(third, x, spare)
    for f in range(len(x)):
        x[f] = spare[f]


@array_maker
def _means(hidden: LaneArray, shares: LaneArray) -> tuple[LaneArray, LaneArray, LaneArray]:
    """Over the users, over the beams, and over both."""
    blocks, n_beams, width = hidden.shape
    of_beam, of_user = zeros((n_beams, width), np.float32), zeros((blocks, width), np.float32)
    overall = zeros((width,), np.float32)
    for b, n, f in np.ndindex(hidden.shape):
        mean = constant(total(hidden[b, n, f] * shares[b]), shares[b])
        of_beam[n, f] += mean
        of_user[b, f] += hidden[b, n, f] * (1 / n_beams)
        overall[f] += mean * (1 / n_beams)
    return of_beam, of_user, overall
