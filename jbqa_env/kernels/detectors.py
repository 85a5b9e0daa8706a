"""Zero forcing, maximum ratio combining and successive cancellation. `system.physics` defines them.

Gains are taken before the converters' factor 1 - β here. Once a user's filter is fixed, its
interference and noise are linear in the powers, so one form of the rates serves all three.
"""

from jbqa_env.kernels.bank import (
    HUGE,
    TINY,
    Balance,
    Bank,
    Filters,
    Scratch,
    factorize,
    rate_and_weight,
    substitute_row,
    whiten,
)
from jbqa_env.runtime.compiler import kernel, subroutine
from jbqa_env.runtime.elementary import clip
from jbqa_env.runtime.lanes import abs2, cartesian, conj, constant, real, where

ZF, MRC, SIC = range(1, 4)  # their places in `DETECTORS`

_DEPENDENT = 1e-24  # the part of a user's energy that is left outside the span of the others


@kernel
def design(bank: Bank, scratch: Scratch, balance: Balance, filters: Filters) -> None:
    """Fill `couplings`. Only those of successive cancellation depend on the powers."""
    n_chains, n_users = scratch.solved.shape
    for m in range(n_chains):
        filters.passed[m] = 1.0 / (1.0 + bank.excess[m])
    for first in range(0, len(filters.couplings), n_users):
        if filters.detector == SIC:
            _cancel_in_turn(bank, scratch, filters, first)
        else:
            for m in range(n_chains):
                for k in range(n_users):
                    scratch.solved[m, k] = bank.gains[m, first + k] * filters.passed[m]
            if filters.detector == ZF:
                _invert(bank, scratch, balance, filters, first)
            for m in range(n_chains):
                for k in range(n_users):
                    scratch.solved[m, k] *= filters.passed[m]
        _couple(bank, scratch, filters, first)


@subroutine
def add_rates(scratch: Scratch, balance: Balance, filters: Filters) -> None:
    """The sums over the subcarriers that `utility_update` reads."""
    n_users = len(scratch.powers)
    for row in range(len(filters.couplings)):
        i, couplings = row % n_users, filters.couplings[row]
        unwanted, wanted = constant(1.0, couplings[0]), couplings[n_users] * scratch.powers[i]
        for k in range(n_users):
            unwanted += couplings[k] * scratch.powers[k]
        captured = clip(wanted / (wanted + unwanted), 0.0, 1.0)
        scratch.rates[i] += rate_and_weight(captured)[0]
        balance.captured[i] += captured
        weight = captured / unwanted
        for k in range(n_users):
            balance.slopes[i, k] += couplings[k] * weight


@subroutine
def _invert(bank: Bank, scratch: Scratch, balance: Balance, filters: Filters, first: int) -> None:
    """Turn the selected users' gains in `solved` into their pseudo-inverse's conjugate rows.

    This is Greville's recursion, which takes in one user after another, and any rank.
    """
    solved, overlaps = scratch.solved, filters.by_user
    rest, spanned = filters.by_chain[0], filters.by_chain[1]
    n_chains, n_users = solved.shape
    zero = constant(0.0, bank.awake[0])
    room = bank.awake[0]
    for k in range(n_users):
        energy = left = zero
        norm = zero + 1.0
        for m in range(n_chains):
            solved[m, k] = rest[m] = solved[m, k] * balance.on[k]
            spanned[m], energy = cartesian(zero, zero), energy + abs2(rest[m])
        for j in range(k):
            overlap = cartesian(zero, zero)
            for m in range(n_chains):
                overlap += conj(solved[m, j]) * solved[m, k]
            for m in range(n_chains):
                rest[m] -= bank.gains[m, first + j] * filters.passed[m] * overlap
                spanned[m] += solved[m, j] * overlap
            overlaps[j], norm = conj(overlap), norm + abs2(overlap)
        for m in range(n_chains):
            left += abs2(rest[m])
        is_new = where(room > 0.5, left, zero) > _DEPENDENT * energy + TINY
        room -= where(is_new, zero + 1.0, 0.0)
        inverse = 1.0 / where(is_new, left, norm)
        for m in range(n_chains):
            solved[m, k] = own = where(is_new, rest[m], spanned[m]) * inverse
            for j in range(k):
                solved[m, j] -= overlaps[j] * own


@subroutine
def _cancel_in_turn(bank: Bank, scratch: Scratch, filters: Filters, first: int) -> None:
    """Fill `solved` with MMSE filters, each against the users who are decoded later."""
    solved, places, current = scratch.solved, filters.places, filters.by_chain[0]
    n_chains, n_users = solved.shape
    zero, strength = constant(0.0, places[0]), scratch.weights
    factorize(bank, scratch, first)
    whiten(bank, scratch, first)
    for m in range(n_chains - 1, -1, -1):
        substitute_row(scratch, m)
        for k in range(n_users):
            solved[m, k] *= scratch.pivots[m]
    for k in range(n_users):
        strength[k] = zero
        for m in range(n_chains):
            strength[k] += abs2(bank.gains[m, first + k] * filters.passed[m]) * scratch.powers[k]
    for k in range(n_users):
        places[k] = zero
        for j in range(k):
            is_ahead = where(strength[k] > strength[j], zero + 1.0, 0.0)
            places[j], places[k] = places[j] + is_ahead, places[k] + 1.0 - is_ahead
    for place in range(
        n_users - 1
    ):  # Take its user out of the covariance, by Sherman and Morrison.
        power = captured = zero
        for k in range(n_users):
            is_next = (places[k] - place) * (places[k] - place) < 0.5
            power = where(is_next, scratch.powers[k], power)
            for m in range(n_chains):
                current[m] = where(is_next, solved[m, k], current[m])
        for k in range(n_users):
            overlap = cartesian(zero, zero)
            for m in range(n_chains):
                overlap += conj(current[m]) * bank.gains[m, first + k]
            filters.by_user[k] = overlap
            captured = where(
                (places[k] - place) * (places[k] - place) < 0.5, real(overlap), captured
            )
        weight = power / clip(1.0 - power * captured, TINY, 1.0)
        for k in range(n_users):
            change = filters.by_user[k] * where(places[k] > place + 0.5, weight, zero)
            for m in range(n_chains):
                solved[m, k] += current[m] * change


@subroutine
def _couple(bank: Bank, scratch: Scratch, filters: Filters, first: int) -> None:
    """One subcarrier's `couplings`, for the filters in `solved`."""
    solved, distorted = scratch.solved, scratch.pivots
    n_chains, n_users = solved.shape
    zero = constant(0.0, distorted[0])
    for i in range(n_users):
        couplings, noise = filters.couplings[first + i], zero
        for m in range(n_chains):
            distorted[m] = abs2(solved[m, i]) * bank.excess[m]
            shared = cartesian(zero, zero)
            for j in range(m):
                shared += bank.noise[m, j] * solved[j, i]
            noise += (abs2(solved[m, i]) + distorted[m]) * real(bank.noise[m, m])
            noise += 2.0 * real(conj(solved[m, i]) * shared)
        inverse = where(noise > TINY, 1.0 / clip(noise, TINY, HUGE), zero)
        for k in range(n_users):
            overlap, distortion = cartesian(zero, zero), zero
            for m in range(n_chains):
                overlap += conj(solved[m, i]) * bank.gains[m, first + k]
                distortion += distorted[m] * scratch.energy[m, k]
            heard = abs2(overlap) * inverse
            if k == i:
                couplings[n_users], heard = heard, zero
            heard = where(filters.places[k] < filters.places[i], zero, heard)  # It is cancelled.
            couplings[k] = heard + distortion * inverse
