"""`EquivariantNetwork`'s logits without torch. The names are those of its `forward`."""

import math
from typing import NamedTuple

import numpy as np

from jbqa_agents.layers import LANES, Layers, add_and_normalize, dense, mlp, relu, sigmoid
from jbqa_agents.policy.architecture import TRAITS, Briefing, brief
from jbqa_agents.policy.compiled_probe import Probe, blank_probe, decode, look
from jbqa_agents.policy.network import EquivariantNetwork
from jbqa_agents.policy.probe import BEAM_FEATURES
from jbqa_env import SystemConfig
from jbqa_env.base.arrays import FloatArray, IntArray, plain
from jbqa_env.runtime.compiler import Pinned, array_maker, kernel
from jbqa_env.runtime.elementary import clip, exp, log
from jbqa_env.runtime.lane_arrays import get, put, zeros
from jbqa_env.runtime.lanes import LaneArray, constant, sqrt, total, where

# The table of layers has those of the ends, then those of each round, then perhaps the informed,
# and then perhaps those for the powers.
_ENDS = "embed_picks", "head.0", "head.2"
_ROUND = (
    *("beam_controls", "user_controls", "edge_of_findings", "edge_of_beam", "edge_of_user"),
    *("summarize.0", "summarize.2"),
    *("beam_update.0", "beam_update.2", "beam_norm", "user_update.0", "user_update.2", "user_norm"),
)
_INFORMED = "embed_facts", "embed_price", "tastes"
_POWERS = "power_head.0", "power_head.2"
_N_ENDS, _N_ROUND, _N_INFORMED = len(_ENDS), len(_ROUND), len(_INFORMED)


class CompiledNetwork:
    def __init__(self, network: EquivariantNetwork) -> None:
        self.network, self._architecture = network, network.architecture
        rounds = [
            f"rounds.{i}.{name}" for i in range(network.architecture.rounds) for name in _ROUND
        ]
        names = [*_ENDS, *rounds, *(_INFORMED if network.architecture.informed else ())]
        names += _POWERS if network.architecture.starts_powers else ()
        self._kernels = Pinned()
        self.layers = Layers(network, EquivariantNetwork, names)

    def decide(
        self, observations: FloatArray, config: SystemConfig
    ) -> tuple[FloatArray, FloatArray] | None:
        """The logits [n, S, B] and the log powers [n, K], or None if they need PyTorch."""
        architecture, n_codewords = self._architecture, config.n_codewords
        size = 2 * n_codewords * config.n_users
        if observations.ndim != 2 or observations.shape[1] not in (size, size + n_codewords):
            raise ValueError(f"Observations of shape {observations.shape} need {size} columns.")
        if (table := self.layers.table()) is None:
            return None
        logits = np.empty((len(observations), n_codewords, config.n_resolutions), np.float32)
        briefing = brief(config, architecture)
        given = plain(observations, np.float32)
        outputs = (logits, np.empty((len(logits), config.n_users)))
        self._kernels.call(
            forward, given, table, architecture.rounds, briefing, config.most_bits, *outputs
        )
        return outputs


class _Side(NamedTuple):
    """The beams or the users, in blocks of `LANES`."""

    state: LaneArray  # [blocks, width]
    weights: LaneArray  # [blocks] in sums over them: gates, or how well served, over M
    edges: LaneArray  # [blocks, edge] their term of each edge
    inputs: LaneArray  # [blocks, 2·width + edge + features] of their update


@kernel
def forward(
    observations: FloatArray,
    layers: IntArray,
    n_rounds: int,
    briefing: Briefing,
    most_bits: int,
    logits: FloatArray,
    log_powers: FloatArray,
) -> None:
    n_codewords, n_users, width = logits.shape[1], len(briefing.prices), layers[0, 2]
    informed, probe = layers[_N_ENDS + n_rounds * _N_ROUND :], blank_probe(n_codewords, n_users)
    beams, users = _side(len(probe.gains), width), _side(len(probe.users), width)
    bits, work = zeros((len(probe.gains),), np.float32), zeros((4, 2 * width + 32), np.float32)
    context = zeros(((3 + n_rounds) * width,), np.float32)
    if len(informed):
        for f in range(len(briefing.facts)):
            work[0, f] = constant(briefing.facts[f], work[0, f])
        dense(informed[0], work[0], context)

    for row, observation in enumerate(observations):
        decode(observation, probe)
        picks = observation[2 * n_codewords * n_users :]
        for s in range(LANES * len(bits)):  # A lane that has no beam counts as -1 bits.
            value = -1.0 if s >= n_codewords else picks[s] * most_bits if len(picks) else 0.0
            put(bits, s // LANES, s % LANES, value)
        _embed(layers[0], informed, briefing, bits, context, beams, users, work)
        equalized = _equalized(probe.heard, briefing.n_chains)
        for i in range(n_rounds):
            step = layers[_N_ENDS + i * _N_ROUND :]
            _propose_beams(step[0], briefing, bits, beams, probe, work[0])
            _propose_users(step[1], equalized, users, probe, work[0])
            look(probe)
            _pass_along(
                step, probe, briefing.n_chains, context[(3 + i) * width :], beams, users, work
            )
        _read_out(
            layers[1:], informed, briefing, context[2 * width : 3 * width], beams, work, logits[row]
        )
        for k in range(n_users):
            if len(informed) > _N_INFORMED and k % LANES == 0:
                mlp(informed[_N_INFORMED:], users.state[k // LANES], work[0], work[1])
            boost = get(work, (1, 0), k % LANES) if len(informed) > _N_INFORMED else 0.0
            log_powers[row, k] = -math.log1p(math.exp(-equalized[k] - boost))


@array_maker
def _side(blocks: int, width: int) -> _Side:
    edge = 2 * width // 3
    return _Side(
        zeros((blocks, width), np.float32),
        zeros((blocks,), np.float32),
        zeros((blocks, edge), np.float32),
        zeros((blocks, 2 * width + edge + BEAM_FEATURES), np.float32),
    )


@array_maker
def _embed(
    embed_picks: IntArray,
    informed: IntArray,
    briefing: Briefing,
    bits: LaneArray,
    context: LaneArray,
    beams: _Side,
    users: _Side,
    work: LaneArray,
) -> None:
    width = beams.state.shape[1]
    for b in range(len(bits)):
        work[0, 0], work[0, 1] = where(bits[b] > 0.0, constant(1.0, bits[b]), 0.0), bits[b] * 0.25
        dense(embed_picks, work[0], beams.state[b])
        for f in range(width):
            beams.state[b, f] += context[f]
    for b in range(len(users.state)):
        prices = briefing.prices[b * LANES : (b + 1) * LANES]
        for lane, f in np.ndindex(prices.shape):
            put(work, (0, f), lane, prices[lane, f])
        if len(informed):
            dense(informed[1], work[0], work[1])
        for f in range(width):
            users.state[b, f] = context[width + f] + work[1, f] if len(informed) else context[f]


@array_maker
def _equalized(heard: FloatArray, n_chains: int) -> FloatArray:
    level, equalized = 0.0, np.empty(len(heard))
    for own in heard:
        place = 0
        for other in heard:
            place += other >= own
        level = max(level, own if place >= min(n_chains, len(heard)) else min(own, 1.0))
    for k in range(len(heard)):
        equalized[k] = min(math.log(level / heard[k]), 2.0)
    return equalized


@array_maker
def _propose_beams(
    controls: IntArray,
    briefing: Briefing,
    bits: LaneArray,
    beams: _Side,
    probe: Probe,
    out: LaneArray,
) -> None:
    n_open, wishes = float(briefing.n_chains), 1e-6
    for b in range(len(bits)):
        dense(controls, beams.state[b], out)
        probe.gates[b] = where(bits[b] * bits[b] > 0.0, 0.0, sigmoid(out[0]))
        wishes += total(probe.gates[b])
        n_open -= total(where(bits[b] > 0.0, constant(1.0, bits[b]), 0.0))
        picked = clip(bits[b] - briefing.usual_bits, -12.0, 2.0)
        extra_bits = where(bits[b] > 0.0, picked, 4.0 * sigmoid(out[1]) - 2.0)
        probe.excess[b] = briefing.usual_excess * exp(extra_bits * -math.log(4))
    scale = min(n_open / wishes, 1.0) if briefing.may_sleep else n_open / wishes
    for b in range(len(bits)):
        probe.gates[b] = where(bits[b] > 0.0, 1.0, clip(probe.gates[b] * scale, 0.0, 1.0))


@array_maker
def _propose_users(
    controls: IntArray, equalized: FloatArray, users: _Side, probe: Probe, out: LaneArray
) -> None:
    for k in range(len(equalized)):
        put(probe.log_powers, k // LANES, k % LANES, equalized[k])
    for b in range(len(users.state)):
        dense(controls, users.state[b], out)
        tangent = 2.0 * sigmoid(out[0] * (2 / 3)) - 1.0
        power = sigmoid(probe.log_powers[b] + 6.0 * tangent)
        probe.log_powers[b], probe.amplitudes[b] = log(power), sqrt(power)


@array_maker
def _pass_along(
    step: IntArray,
    probe: Probe,
    n_chains: int,
    context: LaneArray,
    beams: _Side,
    users: _Side,
    work: LaneArray,
) -> None:
    width, means, summary = beams.state.shape[1], work[2], work[3]
    for b in range(len(beams.weights)):
        beams.weights[b] = probe.gates[b] * (1 / n_chains)
        for s in range(len(probe.beam_overlap)):
            probe.beam_overlap[s, b] *= get(probe.gates, s // LANES, s % LANES)
    for k, error in enumerate(probe.errors):
        put(users.weights, k // LANES, k % LANES, (1 - error) / n_chains)
    _gather(step[3], probe.beam_overlap, probe.beams, beams, means[:width])
    _gather(step[4], probe.user_overlap, probe.users, users, means[width:])
    _cross_edges(step[2], probe.edges, beams, users, work[0])
    mlp(step[5:], means, work[0], summary)
    for f in range(width):
        summary[f] += context[f]
    _update(step[7:], summary, beams, work)
    _update(step[10:], summary, users, work)


@kernel
def _gather(
    edge_layer: IntArray, overlap: LaneArray, found: LaneArray, side: _Side, means: LaneArray
) -> None:
    """All of a side's inputs that do not depend on the other side, and its weighted mean."""
    state, weights, edges, inputs = side
    width, zero = state.shape[1], constant(0.0, weights[0])
    for f in range(width):
        means[f] = zero
    for b in range(len(state)):
        dense(edge_layer, state[b], edges[b])
        for f in range(width):
            means[f] += total(state[b, f] * weights[b])
            similar = zero
            for other in range(len(overlap)):
                similar += overlap[other, b] * get(state, (other // LANES, f), other % LANES)
            inputs[b, width + f] = similar
        for e in range(edges.shape[1]):
            inputs[b, 2 * width + e] = zero
        for f in range(found.shape[1]):
            inputs[b, 2 * width + edges.shape[1] + f] = found[b, f]


@array_maker
def _cross_edges(
    layer: IntArray, found: LaneArray, beams: _Side, users: _Side, out: LaneArray
) -> None:
    first = 2 * beams.state.shape[1]
    for b, k in np.ndindex(found.shape[:2]):
        block, lane = k // LANES, k % LANES
        dense(layer, found[b, k], out)
        served = get(users.weights, block, lane)
        for e in range(beams.edges.shape[1]):
            edge = 3.0 * relu(out[e] + beams.edges[b, e] + get(users.edges, (block, e), lane))
            beams.inputs[b, first + e] += edge * served
            before = get(users.inputs, (block, first + e), lane)
            put(users.inputs, (block, first + e), lane, before + total(edge * beams.weights[b]))


@array_maker
def _update(layers: IntArray, summary: LaneArray, side: _Side, work: LaneArray) -> None:
    for b in range(len(side.state)):
        for f in range(side.state.shape[1]):
            side.inputs[b, f] = side.state[b, f] + summary[f]
        mlp(layers, side.inputs[b], work[0], work[1])
        add_and_normalize(layers[2], side.state[b], work[1])


@array_maker
def _read_out(
    head: IntArray,
    informed: IntArray,
    briefing: Briefing,
    context: LaneArray,
    beams: _Side,
    work: LaneArray,
    logits: FloatArray,
) -> None:
    outputs, tastes = work[2], work[3]
    for s in range(len(logits)):
        b, lane = s // LANES, s % LANES
        if lane == 0:
            for f in range(len(context)):
                work[0, f] = beams.state[b, f] + context[f]
            mlp(head, work[0], work[1], outputs)
            if len(informed):
                dense(informed[2], beams.state[b], tastes)
        for r in range(logits.shape[1]):
            logits[s, r] = get(outputs, briefing.places[r], lane) + briefing.offsets[r]
            for t in range(TRAITS if len(informed) else 0):
                logits[s, r] += get(tastes, t, lane) * briefing.traits[r, t]
