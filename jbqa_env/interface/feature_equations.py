"""The features of each beam on the Array API, for flat channels' gains [n, S, K].

With W the whitened gains, the users' error covariance is (I + WᴴW)⁻¹. Listening to one more beam,
or to one fewer, changes it by a matrix of rank one.
"""

from typing import NamedTuple, Self

from jbqa_env.base.array_api import AnyArray, abs2, adjoint, counting, identity, namespace, solve
from jbqa_env.control.power_equations import equalized_powers
from jbqa_env.kernels.bank import TINY


class Listener(NamedTuple):
    """An MMSE receiver on some of the beams."""

    beams: AnyArray  # [n, S] whether it listens to each
    errors: AnyArray  # [n, K] each user's mean squared error
    filters: AnyArray  # [n, S, K] W times the error covariance
    leverage: AnyArray  # [n, S]

    @classmethod
    def on(cls, white: AnyArray, beams: AnyArray = None) -> Self:
        """On these beams, or on all."""
        xp = namespace(white)
        beams = xp.ones_like(white[..., 0], dtype=xp.bool) if beams is None else beams
        gram = adjoint(white) @ (white * beams[..., None])
        eye = xp.zeros_like(gram) + identity(white.shape[-1], white)
        covariance = solve(eye + gram, eye)
        filters = white @ covariance
        leverage = xp.sum((filters * xp.conj(white)).real, axis=-1)
        return cls(beams, xp.linalg.diagonal(covariance).real, filters, leverage)

    def worth(self) -> tuple[AnyArray, AnyArray]:
        """The users' rates with each beam less those without it: their sum, and the largest."""
        xp = namespace(self.errors)
        sign = (2 * xp.astype(self.beams, self.errors.dtype) - 1)[..., None]
        weight = sign / xp.clip(1 - sign * self.leverage[..., None], TINY, None)
        ratios = 1 + weight * abs2(self.filters) / self.errors[:, None]
        changes = sign * xp.log(xp.clip(ratios, TINY, None))
        return xp.sum(changes, axis=-1), xp.max(changes, axis=-1)


def describe(gains: AnyArray, n_chains: int, excess: float) -> AnyArray:
    """`FEATURES` of each beam, [n, S, 9]. `excess` is a converter's β / (1 - β)."""
    xp = namespace(gains)
    energy = abs2(gains) * equalized_powers(gains, n_chains)[:, None]
    received, white = xp.sum(energy, axis=-1), whitened(gains, n_chains, excess)
    everything, listed = Listener.on(white), shortlist(white, n_chains)
    leverage, norms = everything.leverage, 1 + xp.sum(abs2(white), axis=-1)
    overlap = abs2(white @ adjoint(white)) / (norms[..., None] * norms[:, None])
    overlap = overlap * ~identity(gains.shape[1], gains)
    columns = [
        xp.log1p(received),
        leverage,
        *everything.worth(),
        xp.max(energy, axis=-1) / (received + TINY),
        xp.max(overlap * (leverage[:, None] > leverage[..., None]), axis=-1),
        *listed.worth(),
        xp.sum(overlap * listed.beams[:, None], axis=-1),
    ]
    return xp.stack(columns, axis=-1)


def whitened(gains: AnyArray, n_chains: int, excess: float) -> AnyArray:
    """W: the gains at equalized powers, each row over the root of its noise and distortion."""
    xp = namespace(gains)
    arriving = gains * xp.sqrt(equalized_powers(gains, n_chains))[:, None]
    received = 1 + xp.sum(abs2(arriving), axis=-1, keepdims=True)
    return arriving / xp.sqrt(1 + excess * received)


def shortlist(white: AnyArray, n_chains: int) -> Listener:
    """On the M beams that are left when that of least leverage is dropped, again and again."""
    xp, count, listener = namespace(white), white.shape[1], Listener.on(white)
    for _ in range(count - n_chains):
        backward = xp.flip(xp.where(listener.beams, listener.leverage, 2), axis=1)
        least = count - 1 - xp.argmin(backward, axis=1)  # Of equals, the last goes.
        listener = Listener.on(white, listener.beams & (counting(count, white) != least[:, None]))
    return listener
