"""The paper's signal model in NumPy, term by term."""

import math

import numpy as np

from jbqa_env.base.arrays import Array, BoolArray, ComplexArray, FloatArray, IntArray
from jbqa_env.system.config import SystemConfig

Belief = tuple[ComplexArray, ComplexArray]  # the gains and the noise that a detector assumes


def user_rates(
    gains: ComplexArray,
    noise: ComplexArray,
    bits: IntArray,
    sent: Array,
    config: SystemConfig,
    belief: Belief | None = None,
) -> FloatArray:
    """[K] in bit/s/Hz. `sent` is the users' powers [K] in watts, or their precoders [K, T, T].

    Here and below, gains are [M, K·T] and noise is QᴴQ. All may have leading axes, for a batch.
    With several subcarriers the gains are [F, M, K], and a rate is the mean over them. The detector
    is built from the `belief`, if there is one.
    """
    beta, size = config.distortion(bits), config.n_user_antennas
    if size == 1:
        powers = sent / config.max_power
    else:
        precoders = sent / np.sqrt(np.reshape(config.max_power, (-1, 1, 1)))
        gains = steer(gains, decouple(gains, noise, beta, precoders))
        powers = np.ones(config.n_streams)
    is_wideband = config.n_subcarriers > 1
    link = after_converters(gains, noise, beta, powers, is_wideband)
    assumed = link if belief is None else after_converters(*belief, beta, powers, is_wideband)
    receivers, meets = detector_of(config.detector, *assumed)
    rates = np.log1p(_ratio(*_detect(*link, receivers, meets))) / math.log(2)
    if is_wideband:
        return np.asarray(rates.mean(axis=-2))
    return rates if size == 1 else rates.reshape(*rates.shape[:-1], -1, size).sum(axis=-1)


def after_converters(
    gains: ComplexArray,
    noise: ComplexArray,
    beta: FloatArray,
    powers: FloatArray,
    is_wideband: bool,
) -> tuple[ComplexArray, ComplexArray, FloatArray]:
    """The gains there, the covariance Z of all else, and powers with the same leading axes."""
    if is_wideband:
        beta, powers, noise = beta[..., None, :], powers[..., None, :], noise[..., None, :, :]
    return (
        (1 - beta)[..., None] * gains,
        disturbance(gains, noise, beta, powers, is_wideband),
        powers,
    )


def detector_of(
    name: str, quantized: ComplexArray, disturbed: ComplexArray, powers: FloatArray
) -> tuple[ComplexArray, BoolArray | None]:
    """The filters u_k as columns, and for "sic" [K, K] whether user k still meets user j."""
    if name == "mmse":
        return _receive(quantized, disturbed, powers), None
    if name == "mrc":
        return quantized, None
    if name == "zf":
        return np.linalg.pinv(quantized * (powers > 0)[..., None, :], rtol=1e-12).conj().mT, None
    strength = powers * (np.abs(quantized) ** 2).sum(axis=-2)
    places = np.argsort(np.argsort(-strength, kind="stable"))
    meets = places[..., :, None] < places[..., None, :]
    filters = [
        _receive(quantized, disturbed, powers * meets[..., k, :])[..., k]
        for k in range(meets.shape[-1])
    ]
    return np.stack(filters, axis=-1), meets


def steer(gains: ComplexArray, precoders: ComplexArray) -> ComplexArray:
    """The streams' gains A_k·V_k side by side, [M, K·T], for precoders [K, T, T]."""
    streams = by_user(gains, precoders.shape[-1]) @ precoders
    return np.asarray(streams.swapaxes(-2, -3).reshape(gains.shape))


def by_user(gains: ComplexArray, size: int) -> ComplexArray:
    """A_k, [K, M, T], of gains [M, K·T]."""
    return gains.reshape(*gains.shape[:-1], -1, size).swapaxes(-2, -3)


def decouple(
    gains: ComplexArray, noise: ComplexArray, beta: FloatArray, precoders: ComplexArray
) -> ComplexArray:
    """V_k·U_k, with the unitary U_k that makes Φ_k = V_kᴴA_kᴴ·C_k⁻¹·A_kV_k diagonal.

    The user sends the same covariance as before, and log det(I + Φ_k) is now the sum of its
    streams' rates behind linear receivers. So a stream can be scored like a user with one antenna.
    """
    streams, size = steer(gains, precoders), precoders.shape[-1]
    receivers = mmse_receivers(streams, noise, beta, np.ones(gains.shape[-1]))
    # This is I - (I + Φ_k)⁻¹, which has the same eigenvectors.
    captured = by_user((1 - beta)[..., None] * streams, size).conj().mT @ by_user(receivers, size)
    return np.asarray(precoders @ np.linalg.eigh(captured).eigenvectors)


def disturbance(
    gains: ComplexArray,
    noise: ComplexArray,
    beta: FloatArray,
    powers: FloatArray,
    is_wideband: bool = False,
) -> ComplexArray:
    """Covariance of thermal and quantization noise after the ADCs: F_α·QᴴQ·F_α + A_q.

    Here and below, each stream counts as a user, and powers are fractions of P_max.
    """
    alpha = 1 - beta
    received = (np.abs(gains) ** 2 @ powers[..., None])[..., 0] + noise.diagonal(0, -2, -1).real
    if is_wideband:  # A converter sees the whole band, and its noise is white.
        received = received.mean(axis=-2, keepdims=True)
    covariance = alpha[..., :, None] * alpha[..., None, :] * noise
    _diagonal(covariance)[:] += alpha * beta * received + (alpha == 0)  # A sleeping chain is idle.
    return np.asarray(covariance)


def mmse_receivers(
    gains: ComplexArray, noise: ComplexArray, beta: FloatArray, powers: FloatArray
) -> ComplexArray:
    """The paper's D·u_k as columns, [M, K], each up to a scale that no SINR depends on."""
    return _receive((1 - beta)[..., None] * gains, disturbance(gains, noise, beta, powers), powers)


def detected(
    gains: ComplexArray,
    noise: ComplexArray,
    beta: FloatArray,
    powers: FloatArray,
    receivers: ComplexArray,
) -> tuple[ComplexArray, FloatArray]:
    """At each user's detector: the amplitude of its symbol, and the power of all else, θ^β."""
    disturbed = disturbance(gains, noise, beta, powers)
    return _detect((1 - beta)[..., None] * gains, disturbed, powers, receivers)


def sinr(
    gains: ComplexArray,
    noise: ComplexArray,
    beta: FloatArray,
    powers: FloatArray,
    receivers: ComplexArray,
) -> FloatArray:
    """θ_k, [K]. A user whom no chain hears has 0."""
    return _ratio(*detected(gains, noise, beta, powers, receivers))


def _receive(quantized: ComplexArray, disturbed: ComplexArray, powers: FloatArray) -> ComplexArray:
    covariance = (quantized * powers[..., None, :]) @ quantized.conj().mT + disturbed
    return np.asarray(np.linalg.solve(covariance, quantized), dtype=complex)


def _detect(
    quantized: ComplexArray,
    disturbed: ComplexArray,
    powers: FloatArray,
    receivers: ComplexArray,
    meets: BoolArray | None = None,
) -> tuple[ComplexArray, FloatArray]:
    conjugates = receivers.conj()
    amplitudes = (conjugates.mT @ quantized) * np.sqrt(powers)[..., None, :]
    interference = np.abs(amplitudes) ** 2
    if meets is not None:
        interference *= meets
    _diagonal(interference)[:] = 0
    filtered = (conjugates * (disturbed @ receivers)).real
    return amplitudes.diagonal(0, -2, -1), interference.sum(axis=-1) + filtered.sum(axis=-2)


def _ratio(wanted: ComplexArray, unwanted: FloatArray) -> FloatArray:
    return np.asarray(np.abs(wanted) ** 2 / np.where(unwanted > 0, unwanted, 1))


def _diagonal(matrices: Array) -> Array:
    """A view that can be written to."""
    diagonal = matrices.diagonal(0, -2, -1)
    diagonal.setflags(write=True)
    return diagonal
