"""The paper's signal model, term by term, on the Array API.

Gains are [M, K·T], and each stream counts as a user. Noise is QᴴQ, or None if that is I. Powers
are fractions of the users' limits. All may have leading axes, for a batch.
"""

import math
from typing import NamedTuple, Self

from jbqa_env.base.array_api import AnyArray, abs2, adjoint, identity, namespace, solve, times

_UNSELECTED = 1e-30  # stands in for zero under a root, whose slope is infinite there


class Link(NamedTuple):
    """What leaves the converters. Its noise has the covariance Z = F_α·QᴴQ·F_α + A_q."""

    gains: AnyArray  # [M, K] F_α·A
    floor: AnyArray  # [M] the diagonal of Z while nobody sends
    distortion: AnyArray  # [M, K] what each user's power adds to that
    shared: AnyArray  # [M, M] the rest of Z, or None

    @classmethod
    def of(
        cls,
        gains: AnyArray,
        noise: AnyArray,
        beta: AnyArray,
        is_wideband: bool = False,
        selection: AnyArray = None,
    ) -> Self:
        """Behind converters with the distortion β [M].

        Args:
            is_wideband: whether gains are [F, M, K]. A converter sees the whole band, and its noise
                is white.
            selection: [M] from 0 to 1. It scales each chain's SNR, as a relaxation.
        """
        xp, alpha, energy = namespace(gains), 1 - beta, abs2(gains)
        passed = alpha if selection is None else alpha * xp.sqrt(selection + _UNSELECTED)
        thermal, shared = 1, None
        if noise is not None:
            thermal = xp.linalg.diagonal(noise).real
            shared = passed[..., None] * noise * passed[..., None, :]
            shared = shared * ~identity(noise.shape[-1], noise)
        floor = alpha * thermal + (alpha == 0)  # A sleeping chain is idle.
        if is_wideband:
            energy = xp.mean(energy, axis=-3, keepdims=True)
            alpha, beta, passed, floor = (x[..., None, :] for x in (alpha, beta, passed, floor))
            shared = None if shared is None else shared[..., None, :, :]
        return cls(passed[..., None] * gains, floor, (alpha * beta)[..., None] * energy, shared)

    def own_noise(self, powers: AnyArray) -> AnyArray:
        """[M]: the diagonal of Z."""
        return self.floor + times(self.distortion, powers)


class Filtered(NamedTuple):
    """What each user's filter u_k lets through."""

    wanted: AnyArray  # [K] complex, of the user's own signal
    couplings: AnyArray  # [K, K] of the power of each user
    exposure: AnyArray  # [M, K] of each chain's own noise
    shared: AnyArray  # [K] of the noise that chains share, or 0

    @classmethod
    def of(cls, link: Link, filters: AnyArray) -> Self:
        """For filters as columns, [M, K]."""
        xp, shared = namespace(filters), 0
        overlaps = adjoint(filters) @ link.gains
        if link.shared is not None:
            shared = xp.sum((xp.conj(filters) * (link.shared @ filters)).real, axis=-2)
        return cls(xp.linalg.diagonal(overlaps), abs2(overlaps), abs2(filters), shared)

    def unwanted(self, link: Link, powers: AnyArray, meets: AnyArray = None) -> AnyArray:
        """[K]: interference and noise, θ^β. By default, every user meets all others."""
        if meets is None:
            meets = ~identity(powers.shape[-1], powers)
        noise = times(self.exposure.mT, link.own_noise(powers)) + self.shared
        return times(self.couplings * meets, powers) + noise

    def sinr(self, link: Link, powers: AnyArray, meets: AnyArray = None) -> AnyArray:
        """θ_k, [K]. A user whom no chain hears has 0."""
        xp, unwanted = namespace(powers), self.unwanted(link, powers, meets)
        is_heard = unwanted > xp.finfo(unwanted.dtype).smallest_normal ** 0.75  # as a slope needs
        return powers * abs2(self.wanted) / xp.where(is_heard, unwanted, 1)


def user_rates(
    detector: str, link: Link, powers: AnyArray, known: Link | None = None, errors: AnyArray = None
) -> AnyArray:
    """[K] in bit/s/Hz, or [F, K] with subcarriers. For those, powers and errors are [1, K].

    Args:
        known: what the detector is built from. Without it, the link itself is all that is known,
            and the rates are those that a solver plans with.
        errors: [K] the variance of the error in the known gains. The detector counts it as noise.
    """
    planned = discounted(powers, errors)
    filters, meets = detector_of(detector, known or link, planned)
    sinr = Filtered.of(link, filters).sinr(link, planned if known is None else powers, meets)
    return namespace(sinr).log1p(sinr) / math.log(2)


def discounted(powers: AnyArray, errors: AnyArray) -> AnyArray:
    """The powers over the noise, once the errors of an estimate have raised that."""
    if errors is None:
        return powers
    return powers / (1 + namespace(powers).sum(errors * powers, axis=-1, keepdims=True))


def detector_of(name: str, link: Link, powers: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The filters u_k as columns, and for "sic" [K, K] whether user k still meets user j."""
    xp = namespace(powers)
    if name == "mmse":
        return mmse_filters(link, powers), None
    if name == "mrc":
        return link.gains, None
    if name == "zf":
        return adjoint(xp.linalg.pinv(link.gains * (powers > 0)[..., None, :], rtol=1e-12)), None
    strength = powers * xp.sum(abs2(link.gains), axis=-2)
    places = xp.argsort(xp.argsort(-strength, stable=True))
    meets = places[..., :, None] < places[..., None, :]
    own = [mmse_filters(link, powers, meets[..., k, :])[..., k] for k in range(meets.shape[-1])]
    return xp.stack(own, axis=-1), meets


def mmse_filters(link: Link, powers: AnyArray, counted: AnyArray = True) -> AnyArray:
    """The paper's D·u_k as columns, (A·P·Aᴴ + Z)⁻¹·A, against the users who are `counted`."""
    gains, own, powers = link.gains, link.own_noise(powers), powers * counted
    n_chains, n_users = gains.shape[-2:]
    if link.shared is None and n_chains > 2 * n_users:  # The same, from a smaller matrix.
        white = gains / own[..., None]
        heard = adjoint(gains) @ white * powers[..., None, :]
        return adjoint(solve(heard + identity(n_users, own), adjoint(white)))
    covariance = gains * powers[..., None, :] @ adjoint(gains)
    covariance = covariance + own[..., None] * identity(n_chains, own)
    return solve(covariance if link.shared is None else covariance + link.shared, gains)


def steer(gains: AnyArray, precoders: AnyArray) -> AnyArray:
    """The streams' gains A_k·V_k side by side, [M, K·T], for precoders [K, T, T]."""
    xp, streams = namespace(gains), by_user(gains, precoders.shape[-1]) @ precoders
    return xp.reshape(xp.moveaxis(streams, -3, -2), gains.shape)


def by_user(gains: AnyArray, size: int) -> AnyArray:
    """A_k, [K, M, T], of gains [M, K·T]."""
    xp = namespace(gains)
    return xp.moveaxis(xp.reshape(gains, (*gains.shape[:-1], -1, size)), -2, -3)


def decouple(gains: AnyArray, noise: AnyArray, beta: AnyArray, precoders: AnyArray) -> AnyArray:
    """V_k·U_k, with the unitary U_k that makes Φ_k = V_kᴴA_kᴴ·C_k⁻¹·A_kV_k diagonal.

    The user sends the same covariance as before, and log det(I + Φ_k) is now the sum of its
    streams' rates behind linear receivers. So a stream can be scored like a user with one antenna.
    """
    xp, size = namespace(gains), precoders.shape[-1]
    link = Link.of(steer(gains, precoders), noise, beta)
    filters = mmse_filters(link, xp.ones_like(gains.real[..., 0, :]))
    # This is I - (I + Φ_k)⁻¹, which has the same eigenvectors.
    captured = adjoint(by_user(link.gains, size)) @ by_user(filters, size)
    return precoders @ xp.linalg.eigh(captured).eigenvectors
