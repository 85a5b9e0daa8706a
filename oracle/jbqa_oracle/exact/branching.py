"""Where to split a node: at the beam or the power that makes its bound loosest."""

import math

from jbqa_env.base.arrays import FloatArray
from jbqa_env.runtime.compiler import outer_kernel, subroutine
from jbqa_env.runtime.elementary import clip, log
from jbqa_env.runtime.lane_arrays import get
from jbqa_env.runtime.lanes import Lanes, constant, where
from jbqa_oracle.exact.bounds import Work
from jbqa_oracle.exact.nodes import FEWEST, HIGH, LOW, MOST, OPTIONAL, Nodes, Space
from jbqa_oracle.exact.terms import EXCESS, OWN, POINT, PRECISION, SUM, kept

# These decide only how long a proof takes. They were tuned on sampled trees from -10 to 10 dB.
_BEAM_ERROR, _BEAM_DOUBT, _HARM, _SNR_SCALE = 1.7, 0.3, 1.5, 0.16


@outer_kernel
def choose(space: Space, nodes: Nodes, work: Work) -> Lanes:
    """A beam's number, or S plus a user's."""
    n_beams, n_users = space.gains.shape
    highest, chosen = constant(-1.0, nodes.prices[0]), constant(n_beams, nodes.prices[0])
    for m in range(n_beams):
        score = _score_of_beam(space, nodes, work, m)
        highest, chosen = where(score > highest, score, highest), where(score > highest, m, chosen)
    for k in range(n_users):
        score = _score_of_user(space, nodes, work, k)
        is_higher = score > highest
        highest, chosen = where(is_higher, score, highest), where(is_higher, n_beams + k, chosen)
    return chosen


@subroutine
def _score_of_beam(space: Space, nodes: Nodes, work: Work, m: int) -> Lanes:
    """What the knapsack's choice would truly lose beyond its charge, and what is still in doubt."""
    box, terms, chosen = nodes.box, work.terms, work.sack.chosen[m]
    excess = weight = 0 * chosen
    for bits in range(nodes.spans[m, 0], nodes.spans[m, 1] + 1):
        excess = where(chosen < bits, excess, space.excess[bits])
    lost = where(chosen > 0, 1 - kept(terms, m, excess), 1.0)
    ratio, count = constant(1.0, lost), len(space.user_watts)
    for k in range(count):
        unique = clip(terms.leverage[count, m] - terms.leverage[k, m], 0.0, 0.999999)
        charged = terms.by_beam[k, m] * lost
        true = clip(charged / (1 - lost * unique), 0.0, 1 - 1e-9)
        ratio *= (1 + 1e-9 - charged) / (1 + 1e-9 - true)
        weight += terms.by_beam[k, m]
    score = _BEAM_ERROR * log(ratio) + _BEAM_DOUBT * weight * (1 - work.firmness[m])
    options = box[OPTIONAL, m] + box[MOST, m] - box[FEWEST, m]
    return where(box[MOST, m] > 0, where(options > 0, clip(score, 1e-12, 1e9), -1.0), -1.0)


@subroutine
def _score_of_user(space: Space, nodes: Nodes, work: Work, j: int) -> Lanes:
    """About the smaller of its own gain across its range, and of its harm to the others."""
    terms, low, high = work.terms, nodes.box[LOW, j], nodes.box[HIGH, j]
    point, width = terms.users[POINT, j], high - low
    strength = (terms.users[SUM, j] - 1) / (terms.users[OWN, j] + 1e-300)
    gain, harm = log((1 + strength * high) / (1 + strength * low)), 0 * low
    for k in range(len(space.user_watts)):
        harm += terms.by_user[k, j]
    harm = harm / point * width / (1 + width * strength / (1 + point * strength))
    for m in range(len(space.gains)):
        others = 0 - terms.by_beam[j, m]
        for k in range(len(space.user_watts)):
            others += terms.by_beam[k, m]
        added = terms.beams[EXCESS, m] * space.energy[m, j] * width * terms.beams[PRECISION, m]
        harm += others * added / (1 + added)
    return gain * harm / (gain + _HARM * harm + 1e-300) + 0.01 * gain


@subroutine
def split(
    space: Space, work: Work, lane: int, place: int, first: FloatArray, second: FloatArray
) -> None:
    """Both are copies of the node. The first keeps the lower part."""
    n_beams = len(space.gains)
    if place >= n_beams:
        k, users = place - n_beams, work.terms.users
        strength = (get(users, (SUM, k), lane) - 1) / (get(users, (OWN, k), lane) + 1e-300)
        low, high, scale = first[LOW, k], first[HIGH, k], _SNR_SCALE * strength
        root = math.sqrt((1 + scale * high) / (1 + scale * low))  # for the middle of log(1 + SNR)
        first[HIGH, k] = second[LOW, k] = low + (high - low) / (1 + (root if root > 1 else 1.0))
        return
    last = min(get(work.sack.chosen, place, lane), first[MOST, place] - 1)
    if first[OPTIONAL, place] and last < first[FEWEST, place]:
        first[MOST, place] = 0
    else:
        first[MOST, place] = last = max(last, first[FEWEST, place])
        second[FEWEST, place] = last + 1
    second[OPTIONAL, place] = 0
