"""The matrix form of the power update, for users with several antennas.

A precoder is held as its singular vectors, the streams' directions, and their log powers. So the
ascent's momentum acts on powers as it does for one antenna. The NumPy twin is
`tests/equations/precoders.py`.
"""

from jbqa_env.kernels.bank import (
    HUGE,
    LOG_FLOOR,
    TINY,
    Ascent,
    Bank,
    Scratch,
    rate_and_weight,
    substitute_row,
)
from jbqa_env.runtime.compiler import subroutine
from jbqa_env.runtime.elementary import clip, exp, log
from jbqa_env.runtime.lanes import (
    LaneArray,
    Lanes,
    abs2,
    cartesian,
    conj,
    constant,
    real,
    sqrt,
    total,
    where,
)

# These are part of the reward's definition.
NEWTON_STEPS = 12  # toward each user's multiplier
START_SWEEPS = 6  # of rotations, toward the eigenvectors. Two antennas need one.
SLACK = 1e-4  # over the limit, at which those steps end
RIDGE = 1e-12  # of the trace. Without a price on power, the Hessian may be singular.


@subroutine
def aim_at_eigenvectors(bank: Bank, scratch: Scratch, ascent: Ascent) -> None:
    """Start each user's streams along the eigenvectors of A_kᴴA_k."""
    size, gram = bank.n_user_antennas, scratch.blocks[0]
    zero = constant(0.0, ascent.value[0])
    for first in range(0, len(bank.watts), size):
        trace = zero + TINY
        for t in range(size):
            for u in range(size):
                gram[t, u] = _inner(bank.antennas, first + u, bank.antennas, first + t)
            trace += real(gram[t, t])
        for t in range(size):
            gram[t, t] += trace  # which keeps the eigenvectors, and makes none of them vanish
            for u in range(size):
                gram[t, u] = gram[t, u] / trace
        for _ in range(START_SWEEPS if size > 2 else 1):
            _orthogonalize(gram)
        for t in range(size):
            length = sqrt(_square(gram[t]))
            for u in range(size):
                ascent.directions.current[first + t, u] = gram[t, u] / length


@subroutine
def steer(bank: Bank, directions: LaneArray) -> None:
    """The gains of streams that are sent in these directions."""
    size = bank.n_user_antennas
    for m in range(len(bank.gains)):
        for first in range(0, len(directions), size):
            for j in range(first, first + size):
                gain = bank.antennas[m, first] * directions[j, 0]
                for u in range(1, size):
                    gain += bank.antennas[m, first + u] * directions[j, u]
                bank.gains[m, j] = gain


@subroutine
def share_limits(log_powers: LaneArray, size: int) -> None:
    """Scale each user's streams down together, until they keep to its limit."""
    for first in range(0, len(log_powers), size):
        power = exp(log_powers[first])
        for j in range(first + 1, first + size):
            power += exp(log_powers[j])
        surplus = log(clip(power, 1.0, HUGE))
        for j in range(first, first + size):
            log_powers[j] = clip(log_powers[j] - surplus, LOG_FLOOR, 0.0)


@subroutine
def update_precoders(bank: Bank, scratch: Scratch, ascent: Ascent, consumed: Lanes) -> Lanes:
    """The sum rate of a whitened bank. Writes the update to both tracks' `plain`."""
    size, rate = bank.n_user_antennas, _weigh_streams(bank, scratch, constant(0.0, consumed))
    _weigh_chains(bank, scratch)
    powers, directions = ascent.powers, ascent.directions
    for first in range(0, len(bank.watts), size):
        _pose_step(bank, scratch, first, bank.kappa * bank.watts[first] * rate / consumed)
        columns = scratch.blocks[3]
        _take_step(scratch.blocks[0], scratch.blocks[1], scratch.blocks[2], columns)
        _orthogonalize(columns)
        for t in range(size):
            power, j = clip(_square(columns[t]), TINY, HUGE), first + t
            powers.plain[j] = clip(log(power), LOG_FLOOR, 0.0)
            scale, has_direction = 1.0 / sqrt(power), power > 2 * TINY
            for u in range(size):
                turned = columns[t, u] * scale
                directions.plain[j, u] = where(has_direction, turned, directions.current[j, u])
    return rate


@subroutine
def _weigh_streams(bank: Bank, scratch: Scratch, zero: Lanes) -> Lanes:
    """Σ -ln det E_k, where E_k = R_k·R_kᴴ is user k's error covariance.

    Multiplies each user's columns of `solved` by √p·R_k⁻ᴴ. It leaves 1 / diag R_k in `weights`, and
    the rest of -conj R_k in `couplings`.
    """
    white, couplings, rates = scratch.solved, scratch.couplings, zero
    for j in range(len(bank.watts)):
        earlier = j % bank.n_user_antennas
        amplitude, captured = sqrt(scratch.powers[j]), zero
        for m in range(len(white)):
            white[m, j] *= amplitude
            captured += abs2(white[m, j])
        for i in range(earlier):
            couplings[j, i] = _inner(white, j - earlier + i, white, j)
            captured += abs2(couplings[j, i])
        rate, inverse = rate_and_weight(captured)
        rates, scratch.rates[j] = rates + rate, rate
        scratch.weights[j] = sqrt(inverse)
        for m in range(len(white)):
            entry = white[m, j]
            for i in range(earlier):
                entry += white[m, j - earlier + i] * couplings[j, i]
            white[m, j] = entry * scratch.weights[j]
    return rates


@subroutine
def _weigh_chains(bank: Bank, scratch: Scratch) -> None:
    """solved = F, the weighted filters. factor = Ω: F·Fᴴ, its diagonal raised by quantization."""
    filters, omega = scratch.solved, scratch.factor
    n_chains, n_streams = filters.shape
    for done in range(n_chains):
        m = n_chains - 1 - done
        substitute_row(scratch, m)
        for j in range(n_streams):
            filters[m, j] *= scratch.pivots[m]
    for m in range(n_chains):
        for i in range(m + 1):
            entry = filters[m, 0] * conj(filters[i, 0])
            for j in range(1, n_streams):
                entry += filters[m, j] * conj(filters[i, j])
            omega[m, i], omega[i, m] = entry, conj(entry)
        omega[m, m] *= 1.0 + bank.excess[m]


@subroutine
def _pose_step(bank: Bank, scratch: Scratch, first: int, price: Lanes) -> None:
    """blocks[0] = A_kᴴΩA_k + price·I, and blocks[1, t] is column t of A_kᴴC⁻¹A_k·V_k·E_k⁻¹."""
    antennas, omega, size = bank.antennas, scratch.factor, bank.n_user_antennas
    hessian, pulls = scratch.blocks[0], scratch.blocks[1]
    zero = constant(0.0, price)
    for u in range(size):
        for t in range(size):
            hessian[t, u] = cartesian(price if t == u else zero, zero)
        for m in range(len(omega)):
            weighted = omega[m, 0] * antennas[0, first + u]
            for i in range(1, len(omega)):
                weighted += omega[m, i] * antennas[i, first + u]
            for t in range(size):
                hessian[t, u] += conj(antennas[m, first + t]) * weighted
        for done in range(size):
            t = size - 1 - done
            pull = _inner(antennas, first + u, scratch.solved, first + t)
            for later in range(t + 1, size):
                pull += pulls[later, u] * conj(scratch.couplings[first + later, t])
            pulls[t, u] = pull * scratch.weights[first + t]


@subroutine
def _take_step(hessian: LaneArray, pulls: LaneArray, inverse: LaneArray, out: LaneArray) -> None:
    """out[t] = (hessian + μ·I)⁻¹·pulls[t], with the least μ that keeps the power limit.

    Newton's method on 1 / ‖out‖ approaches μ from below. What it leaves over is scaled away.
    """
    size, zero = len(hessian), constant(0.0, real(hessian[0, 0]))
    trace = demand = power = zero
    for t in range(size):
        trace += real(hessian[t, t])
        demand += _square(pulls[t])
    multiplier = clip(sqrt(demand) - trace, 0.0, HUGE) + RIDGE * trace + TINY
    for _ in range(NEWTON_STEPS):
        _invert_shifted(hessian, multiplier, inverse)
        power = slope = zero
        for t in range(size):
            for u in range(size):
                out[t, u] = _dot(inverse[u], pulls[t])
            power += _square(out[t])
            for u in range(size):
                slope += real(conj(out[t, u]) * _dot(inverse[u], out[t]))
        step = where(power > 1.0 + SLACK, (sqrt(power) - 1.0) * power / slope, 0.0)
        if not total(step) > 0:  # A lane that is done would only repeat itself.
            break
        multiplier += step
    scale = 1.0 / sqrt(clip(power, 1.0, HUGE))
    for t in range(size):
        for u in range(size):
            out[t, u] *= scale


@subroutine
def _invert_shifted(matrix: LaneArray, shift: Lanes, out: LaneArray) -> None:
    """(matrix + shift·I)⁻¹ of a positive definite matrix, by Gauss-Jordan elimination."""
    size, zero = len(matrix), constant(0.0, shift)
    for t in range(size):
        for u in range(size):
            out[t, u] = matrix[t, u]
        out[t, t] += shift
    for i in range(size):
        pivot = 1.0 / real(out[i, i])
        out[i, i] = cartesian(zero + 1.0, zero)
        for u in range(size):
            out[i, u] *= pivot
        for t in range(size):
            if t != i:
                multiplier, out[t, i] = out[t, i], cartesian(zero, zero)
                for u in range(size):
                    out[t, u] -= multiplier * out[i, u]


@subroutine
def _orthogonalize(rows: LaneArray) -> None:
    """One sweep of Jacobi rotations, each the smallest that makes two rows orthogonal."""
    for t in range(len(rows)):
        for i in range(t):
            overlap = conj(rows[i, 0]) * rows[t, 0]
            for u in range(1, len(rows)):
                overlap += conj(rows[i, u]) * rows[t, u]
            gap = 0.5 * (_square(rows[i]) - _square(rows[t]))
            root = sqrt(gap * gap + abs2(overlap)) + TINY
            tangent = overlap / where(gap < 0.0, gap - root, gap + root)
            cosine = 1.0 / sqrt(1.0 + abs2(tangent))
            for u in range(len(rows)):
                x, y = rows[i, u], rows[t, u]
                rows[i, u], rows[t, u] = (
                    (x + conj(tangent) * y) * cosine,
                    (y - tangent * x) * cosine,
                )


@subroutine
def _inner(left: LaneArray, i: int, right: LaneArray, j: int) -> Lanes:
    """left[:, i]ᴴ·right[:, j]."""
    result = conj(left[0, i]) * right[0, j]
    for m in range(1, len(left)):
        result += conj(left[m, i]) * right[m, j]
    return result


@subroutine
def _dot(x: LaneArray, y: LaneArray) -> Lanes:
    result = x[0] * y[0]
    for u in range(1, len(x)):
        result += x[u] * y[u]
    return result


@subroutine
def _square(x: LaneArray) -> Lanes:
    result = abs2(x[0])
    for u in range(1, len(x)):
        result += abs2(x[u])
    return result
