"""Three bounds on Σ r - η·P^κ over a node. Each also narrows it to where that may be positive."""

from typing import NamedTuple

from jbqa_env.runtime.compiler import array_maker, outer_kernel, subroutine
from jbqa_env.runtime.elementary import clip, exp, log
from jbqa_env.runtime.lane_arrays import WIDE, zeros
from jbqa_env.runtime.lanes import LaneArray, Lanes, constant, total, where
from jbqa_oracle.exact.knapsack import Knapsack, blank_knapsack, narrow_bits, offer, pack
from jbqa_oracle.exact.nodes import HIGH, LOW, OPTIONAL, Nodes, Space
from jbqa_oracle.exact.terms import (
    COARSEST,
    EXCESS,
    HALF,
    OWN,
    POINT,
    QUIET,
    SUM,
    Terms,
    blank_terms,
    expand,
    kept,
)

_ONE = 1 + 1e-14  # from which parts are subtracted, so that rounding errs upward
_NO_NARROWING = 1e9  # as a slack
_WIDEST = 14.0  # high over low power, up to which a range is expanded around its center
# The rows of `Work.users`:
_SLOPE = 0  # what the sum gains from the center of its range to the high end
_OWN_PART = 1  # of its SUM that falls at least in proportion to its power
_ONE_RATE = 2  # the same slope of one rate


class Work(NamedTuple):
    terms: Terms
    sack: Knapsack
    users: LaneArray  # [3, K]
    pulls: LaneArray  # [S, K] γ·p·|a|², times half the user's range
    parts: LaneArray  # [S, K] of each user's SUM, that a beam has at least
    firmness: LaneArray  # [S] what is `kept` at the least, which is nothing of an optional beam


@array_maker
def blank_work(space: Space) -> Work:
    shape = space.gains.shape
    arrays = zeros((3, shape[1]), WIDE), zeros(shape, WIDE), zeros(shape, WIDE)
    return Work(blank_terms(space), blank_knapsack(space), *arrays, zeros(shape[:1], WIDE))


@outer_kernel
def bound(space: Space, nodes: Nodes, work: Work) -> Lanes:
    """The least of the three, in nats. Below zero, the node holds nothing above the threshold."""
    least = _by_chains(space, nodes, work)
    for widest in (0.0, _WIDEST):  # At the corner, and then to second order
        is_closed = not total(where(least < 0, 0.0, constant(1.0, least)))
        if is_closed or (widest and not _has_narrow_range(nodes, work)):
            break
        expand(space, nodes, work.terms, widest)
        own = _by_terms(space, nodes, work, widest > 0)
        least = where(own < least, own, least)
    return least


@subroutine
def _has_narrow_range(nodes: Nodes, work: Work) -> bool:
    count = constant(0.0, nodes.prices[0])
    for k in range(work.users.shape[1]):
        count = where(nodes.box[LOW, k] * _WIDEST > nodes.box[HIGH, k], count + 1, count)
    return bool(total(count))


@outer_kernel
def _by_chains(space: Space, nodes: Nodes, work: Work) -> Lanes:
    """The sum rate is at most the sum of what each chain could carry alone, at the high powers."""
    box, price = nodes.box, nodes.prices[1]
    slack = space.margin - nodes.prices[0]
    for k, watts in enumerate(space.user_watts):
        slack -= price * watts * box[LOW, k]
    for m in range(len(space.gains)):
        signal = 0 * price
        for k in range(len(space.user_watts)):
            signal += box[HIGH, k] * space.energy[m, k]
        offer(nodes, work.sack, m, 0, 0 * price)
        for bits in range(nodes.spans[m, 0], nodes.spans[m, 1] + 1):
            rate = log(1 + signal / (1 + space.excess[bits] * (1 + signal)))
            offer(nodes, work.sack, m, bits, rate - price * space.watts[bits])
    slack += pack(space, nodes, work.sack)
    narrow_bits(space, nodes, work.sack, where(slack > 0, slack, _NO_NARROWING))
    return slack


@outer_kernel
def _by_terms(space: Space, nodes: Nodes, work: Work, is_centered: bool) -> Lanes:
    """Each rate is the logarithm of its SUM, less a loss for each beam and for its own power."""
    box, terms, users, price = nodes.box, work.terms, work.users, nodes.prices[1]
    slack = space.margin - nodes.prices[0]
    for k, watts in enumerate(space.user_watts):
        reach = terms.users[POINT, k] * terms.users[HALF, k]
        users[_SLOPE, k] = 0 - price * watts * reach
        for m in range(len(space.gains) if is_centered else 0):
            work.pulls[m, k] = terms.beams[EXCESS, m] * space.energy[m, k] * reach
    for m in range(len(space.gains)):
        least = kept(terms, m, terms.beams[COARSEST, m])
        work.firmness[m] = where(box[OPTIONAL, m] > 0, 0.0, least)
    for k in range(len(space.user_watts)):
        slack += log(terms.users[SUM, k] * _fill_parts(space, nodes, work, k, is_centered))
    for k, watts in enumerate(space.user_watts):
        cost = price * watts * terms.users[OWN, k]
        saving = (cost - users[_OWN_PART, k]) * _deepest_cut(nodes, k)
        saving = where(saving > 0, saving, 0.0)
        slack += where(terms.users[HALF, k] > 0, _size(users[_SLOPE, k]), saving) - cost
    for m in range(len(space.gains)):
        offer(nodes, work.sack, m, 0, _after_losing(work.parts[m], constant(1.0, price)))
        for bits in range(nodes.spans[m, 0], nodes.spans[m, 1] + 1):
            lost = clip(1 - kept(terms, m, constant(space.excess[bits], price)), 0.0, 1.0)
            value = _after_losing(work.parts[m], lost) - price * space.watts[bits]
            offer(nodes, work.sack, m, bits, value)
    slack += pack(space, nodes, work.sack)
    room = where(slack > 0, slack, _NO_NARROWING)
    narrow_bits(space, nodes, work.sack, room)
    _narrow_powers(space, nodes, work, room)
    return slack


@subroutine
def _after_losing(parts: LaneArray, lost: Lanes) -> Lanes:
    """The change of the sum rate. Losses add up, since log(1 - x - y) ≤ log(1 - x) + log(1 - y)."""
    product = constant(1.0, lost)
    for k in range(len(parts)):
        product *= _ONE - parts[k] * lost
    return log(product + 1e-300)


@subroutine
def _fill_parts(space: Space, nodes: Nodes, work: Work, k: int, is_centered: bool) -> Lanes:
    """Returns the factor by which the user's SUM may exceed its tangent in log p.

    A term is below the exponential of a linear function. If that strays from the weighted mean of
    them all by at most D, the factor is 1 + Σ weight·(e^D - 1 - D).
    """
    terms, slopes, halves = work.terms, work.users[_ONE_RATE], work.terms.users[HALF]
    one = factor = constant(1.0, halves[k])
    own_part, unit = 0 * one, 1 / terms.users[SUM, k]
    spread = _fill_slopes(space, nodes, work, k) if is_centered else 0 * one
    for j in range(len(slopes)):  # The place of the user itself has the term 1.
        least = one
        if is_centered:
            distance = spread - _size(slopes[j]) + _size(slopes[j] + halves[j])
            least = _below_exp(distance)
            factor += (unit if j == k else terms.by_user[k, j]) * (1 / least - 1 - distance)
        own_part += terms.by_user[k, j] * least
    high = nodes.box[HIGH, k]
    for m in range(len(space.gains)):
        least = one
        if is_centered and nodes.spans[m, 1]:
            distance = 0 * one
            for j in range(len(slopes)):
                distance += _size(slopes[j] + work.pulls[m, j] * terms.inverses[k, m])
            least = _below_exp(distance)
            factor += terms.by_beam[k, m] * (1 / least - 1 - distance)
        work.parts[m, k] = part = terms.by_beam[k, m] * least
        # Its own distortion rises with its power.
        coarsest, energy = terms.beams[COARSEST, m], space.energy[m, k]
        silent = 1 + coarsest * (terms.beams[QUIET, m] - nodes.box[LOW, k] * energy)
        own_part += part * work.firmness[m] * silent / (silent + coarsest * high * energy)
    scale = 1 / factor
    work.users[_OWN_PART, k] = own_part * scale
    for m in range(len(space.gains) if is_centered else 0):
        work.parts[m, k] *= scale
    return factor


@subroutine
def _fill_slopes(space: Space, nodes: Nodes, work: Work, k: int) -> Lanes:
    """Those of one rate, less that of the factor p_k. Returns the sum of their sizes."""
    terms, slopes, halves = work.terms, work.users[_ONE_RATE], work.terms.users[HALF]
    for j in range(len(slopes)):
        slopes[j] = 0 - (1 / terms.users[SUM, k] if j == k else terms.by_user[k, j]) * halves[j]
    for m in range(len(space.gains)):
        weight = terms.by_beam[k, m] * terms.inverses[k, m]
        for j in range(len(slopes) if nodes.spans[m, 1] else 0):
            slopes[j] -= weight * work.pulls[m, j]
    spread = 0 * halves[k]
    for j in range(len(slopes)):
        spread += _size(slopes[j])
        work.users[_SLOPE, j] += slopes[j]
    work.users[_SLOPE, k] += halves[k]
    return spread


@subroutine
def _narrow_powers(space: Space, nodes: Nodes, work: Work, slack: Lanes) -> None:
    """Cut off the powers at which the last bound would fall by more than the slack."""
    box = nodes.box
    for k, watts in enumerate(space.user_watts):
        low, high, half = box[LOW, k], box[HIGH, k], work.terms.users[HALF, k]
        slope, part = work.users[_SLOPE, k], work.users[_OWN_PART, k]
        # A wide range: giving up a part d of the high power loses -log(1 - d·part) ≥ d·part.
        cost, deepest = nodes.prices[1] * watts * high, _deepest_cut(nodes, k)
        cut = slack / (_size(part - cost) + 1e-300)
        by_log = (_ONE - exp(0 - clip(slack + cost * deepest, 0.0, 50.0))) / (part + 1e-300)
        raised = where(part > cost, high * (1 - where(by_log < cut, by_log, cut)), low)
        lowered = where(part < cost, high * (1 - deepest + cut), high)
        # A narrow range: the bound is linear in log p.
        ratio = exp(clip(half * slack / (_size(slope) + 1e-300), 0.0, 50.0))
        raised = where(half > 0, where(slope > 0, high / ratio, low), raised)
        lowered = where(half > 0, where(slope < 0, low * ratio, high), lowered)
        box[LOW, k] = where(raised > low, raised, low)
        box[HIGH, k] = where(lowered < high, lowered, high)


@subroutine
def _deepest_cut(nodes: Nodes, user: int) -> Lanes:
    """The part of its high power that the user can give up."""
    return 1 - (nodes.box[LOW, user] + 1e-300) / (nodes.box[HIGH, user] + 1e-300)


@subroutine
def _below_exp(x: Lanes) -> Lanes:
    """Slightly less than e^-x, for x from 0 to 64."""
    power = 1 - x * (1 / 64)
    for _ in range(6):
        power *= power
    return power


@subroutine
def _size(x: Lanes) -> Lanes:
    return where(x > 0, x, 0 - x)
