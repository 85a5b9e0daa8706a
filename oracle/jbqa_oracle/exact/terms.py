"""Each user's SINR as a sum of terms that bounds it everywhere, and is exact at one point.

With t_m the inverse of a chain's noise and distortion, and for any z with z_k = 1,

    SINR_k ≤ p_k·(Σ_{j≠k} |z_j|² / p_j + Σ_m t_m·|Σ_j a_mj·z_j|²).

The MMSE receiver attains the minimum over z. So an error in z only makes a bound looser.
"""

from typing import NamedTuple

from jbqa_env.runtime.compiler import array_maker, outer_kernel, subroutine
from jbqa_env.runtime.elementary import log
from jbqa_env.runtime.lane_arrays import WIDE, complex_zeros, zeros
from jbqa_env.runtime.lanes import (
    LaneArray,
    Lanes,
    abs2,
    cartesian,
    conj,
    constant,
    real,
    sqrt,
    where,
)
from jbqa_oracle.exact.nodes import FEWEST, HIGH, LOW, MOST, Nodes, Space

SILENCE = 1e-60  # stands for a power of zero
# The rows of `Terms.users`:
POINT = 0  # the power with which it disturbs the others
OWN = 1  # the power of its own signal
HALF = 2  # half the width of its range in log p, or 0 if POINT and OWN are the ends of that range
SUM = 3  # 1 plus its terms
# The rows of `Terms.beams`:
EXCESS = 0  # γ at its most bits
RECEIVED = 1  # R at the POINT
QUIET = 2  # R at the low powers
COARSEST = 3  # γ at its fewest bits
PRECISION = 4  # t at the POINT


class Terms(NamedTuple):
    users: LaneArray  # [4, K]
    beams: LaneArray  # [5, S]
    errors: LaneArray  # [K, K] complex: (diag(1/p) + AᴴTA)⁻¹, negated
    z: LaneArray  # [K] complex, of one user
    by_user: LaneArray  # [K, K] the first user's term for each other user, over its SUM
    by_beam: LaneArray  # [K, S] and for each beam
    inverses: LaneArray  # [K, S] t with this user at its OWN power
    leverage: LaneArray  # [K + 1, S] the part of each beam's leverage that is this user's, and all


@array_maker
def blank_terms(space: Space) -> Terms:
    n_beams, n_users = space.gains.shape
    return Terms(
        zeros((4, n_users), WIDE),
        zeros((5, n_beams), WIDE),
        complex_zeros((n_users, n_users), WIDE),
        complex_zeros((n_users,), WIDE),
        zeros((n_users, n_users), WIDE),
        zeros((n_users, n_beams), WIDE),
        zeros((n_users, n_beams), WIDE),
        zeros((n_users + 1, n_beams), WIDE),
    )


@outer_kernel
def expand(space: Space, nodes: Nodes, terms: Terms, widest: float) -> None:
    """At the most bits, and at the center of each range of powers that spans less than a factor.

    Any other user has its high power for itself, and its low power for the others.
    """
    box, users = nodes.box, terms.users
    for k in range(users.shape[1]):
        low, high = box[LOW, k], box[HIGH, k]
        is_narrow, center = low * widest > high, sqrt(low * high)
        users[POINT, k] = where(is_narrow, center, low) + SILENCE
        users[OWN, k] = where(is_narrow, center, high)
        users[HALF, k] = where(is_narrow, 0.5 * log(high / low) + 1e-14, 0.0)
    _describe_beams(space, nodes, terms)
    _invert(space, terms)
    for m in range(len(space.gains)):
        terms.leverage[users.shape[1], m] = 0 * box[LOW, 0]
    for k in range(users.shape[1]):
        _terms_of(space, nodes, terms, k)


@subroutine
def _describe_beams(space: Space, nodes: Nodes, terms: Terms) -> None:
    box, beams = nodes.box, terms.beams
    for m in range(len(space.gains)):
        received = quiet = constant(1.0, box[MOST, m])
        for k in range(space.gains.shape[1]):
            received += terms.users[POINT, k] * space.energy[m, k]
            quiet += box[LOW, k] * space.energy[m, k]
        excess = coarsest = 0 * quiet
        for bits in range(nodes.spans[m, 0], nodes.spans[m, 1] + 1):
            excess = where(box[MOST, m] < bits, excess, space.excess[bits])
            coarsest = where(box[FEWEST, m] < bits, coarsest, space.excess[bits])
        beams[EXCESS, m], beams[COARSEST, m] = excess, coarsest
        beams[RECEIVED, m], beams[QUIET, m] = received, quiet
        beams[PRECISION, m] = where(box[MOST, m] > 0, 1 / (1 + excess * received), 0.0)


@subroutine
def _invert(space: Space, terms: Terms) -> None:
    """By sweeping the lower triangle."""
    errors, column, count = terms.errors, terms.z, len(terms.errors)
    for j in range(count):
        zero = 0 * terms.users[POINT, j]
        for k in range(j + 1):
            entry = cartesian(1 / terms.users[POINT, j] if j == k else zero, zero)
            for m in range(len(space.gains)):
                entry += terms.beams[PRECISION, m] * space.products[j, k, m]
            errors[j, k] = entry
    for pivot in range(count):
        scale = 1 / real(errors[pivot, pivot])
        for j in range(count):
            column[j] = errors[j, pivot] if j >= pivot else conj(errors[pivot, j])
        for j in range(count):
            scaled = column[j] * scale
            for k in range(j + 1):
                errors[j, k] -= scaled * conj(column[k])
        for j in range(count):
            if j < pivot:
                errors[pivot, j] = conj(column[j]) * scale
            else:
                errors[j, pivot] = column[j] * scale
        errors[pivot, pivot] = cartesian(0 - scale, 0 * scale)


@subroutine
def _terms_of(space: Space, nodes: Nodes, terms: Terms, k: int) -> None:
    errors, users, beams, z = terms.errors, terms.users, terms.beams, terms.z
    scale, own = 1 / real(errors[k, k]), users[OWN, k]
    total = constant(1.0, own)
    for j in range(len(z)):
        z[j] = (errors[j, k] if j >= k else conj(errors[k, j])) * scale
        terms.by_user[k, j] = own * abs2(z[j]) / users[POINT, j] if j != k else 0 * own
        total += terms.by_user[k, j]
    for m in range(len(space.gains)):
        heard = cartesian(0 * own, 0 * own)  # It stays zero for a beam that no lane may take.
        for j in range(len(z) if nodes.spans[m, 1] else 0):
            heard += z[j] * space.gains[m, j]
        received = beams[RECEIVED, m] + (own - users[POINT, k]) * space.energy[m, k]
        inverse = where(beams[PRECISION, m] > 0, 1 / (1 + beams[EXCESS, m] * received), 0.0)
        terms.inverses[k, m], terms.by_beam[k, m] = inverse, own * abs2(heard) * inverse
        total += terms.by_beam[k, m]
        weight = 0 - beams[PRECISION, m] * real(errors[k, k])
        terms.leverage[k, m] = weight * abs2(heard)
        terms.leverage[len(z), m] += weight * real(conj(heard) * space.gains[m, k])
    users[SUM, k], scale = total, 1 / total
    for j in range(len(z)):
        terms.by_user[k, j] *= scale
    for m in range(len(space.gains)):
        terms.by_beam[k, m] *= scale


@subroutine
def kept(terms: Terms, beam: int, excess: Lanes) -> Lanes:
    """At most this part of a beam's terms is left at this γ, whatever the powers are."""
    quiet = terms.beams[QUIET, beam]
    return (1 + terms.beams[EXCESS, beam] * quiet) / (1 + excess * quiet)
