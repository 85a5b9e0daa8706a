"""Precoder control in NumPy: the definition that `kernels.precoder_update` is tested against.

Gains are [M, K·T] on orthonormal beams, and a precoder's squared norm is a fraction of P_max.
"""

import itertools

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray
from jbqa_env.control.power_equations import Point, climb, equalized_powers, floored_log
from jbqa_env.control.precoding import as_precoders, eigenvectors
from jbqa_env.kernels.precoder_update import NEWTON_STEPS, RIDGE, SLACK
from jbqa_env.system.config import SystemConfig
from jbqa_env.system.physics import by_user, steer


def control_precoders(
    gains: ComplexArray, beta: FloatArray, circuit: float, config: SystemConfig
) -> ComplexArray:
    """The environment's precoders [K, T, T] for one receiver. `circuit` is the receiver's watts."""
    size, excess = config.n_user_antennas, beta / (1 - beta)
    antennas, watts = by_user(gains, size), config.power_limits[::size]

    def update(point: Point) -> tuple[float, Point, Point]:
        powers = np.exp(point.log_powers).reshape(-1, size)
        powers = (powers / powers.sum(axis=1, keepdims=True).clip(1)).ravel()
        streams = steer(gains, as_precoders(powers, point.directions))
        covariance = streams @ streams.conj().T + np.eye(len(gains))
        covariance += np.diag(excess * covariance.diagonal())
        receivers = by_user(np.linalg.solve(covariance, streams), size)
        weights = np.linalg.inv(np.eye(size) - by_user(streams, size).conj().mT @ receivers)
        rate, consumed = np.linalg.slogdet(weights)[1].sum(), circuit + config.power_limits @ powers

        omega = (receivers @ weights @ receivers.conj().mT).sum(axis=0)
        omega += np.diag(excess * omega.diagonal())
        prices = (config.kappa * watts * rate / consumed)[:, None, None] * np.eye(size)
        hessians = antennas.conj().mT @ omega @ antennas + prices
        pulls = antennas.conj().mT @ receivers @ weights
        rows = np.concatenate(
            [_rotated(_step(*own).T) for own in zip(hessians, pulls, strict=True)]
        )
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        stepped = Point(floored_log(lengths.ravel() ** 2), rows / lengths)
        return rate / consumed**config.kappa, Point(floored_log(powers), point.directions), stepped

    equalized = equalized_powers(np.linalg.norm(antennas, axis=2).T / np.sqrt(size))
    start = Point(np.log(equalized).repeat(size), eigenvectors(gains, size).mT.reshape(-1, size))
    log_powers, directions = climb(update, start)
    return as_precoders(np.exp(log_powers), directions)


def _step(hessian: ComplexArray, pull: ComplexArray) -> ComplexArray:
    """(hessian + μ·I)⁻¹·pull, after Newton steps toward the μ that keeps the power limit."""
    trace = hessian.trace().real
    multiplier = max(np.linalg.norm(pull) - trace, 0) + RIDGE * trace
    for _ in range(NEWTON_STEPS):
        inverse = np.linalg.inv(hessian + multiplier * np.eye(len(hessian)))
        precoder = inverse @ pull
        norm = float(np.linalg.norm(precoder))
        if norm**2 <= 1 + SLACK:
            break
        multiplier += (norm - 1) * norm**2 / np.vdot(precoder, inverse @ precoder).real
    return np.asarray(precoder / max(norm, 1))


def _rotated(rows: ComplexArray) -> ComplexArray:
    """One sweep of Jacobi rotations, each the smallest that makes two rows orthogonal."""
    for pair in sorted(map(list, itertools.combinations(range(len(rows)), 2)), key=max):
        x, y = rows[pair]
        overlap, gap = np.vdot(x, y), (np.vdot(x, x) - np.vdot(y, y)).real / 2
        tangent = overlap / (gap + np.copysign(np.hypot(gap, abs(overlap)), gap))
        rotation = np.array([[1, tangent.conj()], [-tangent, 1]]) / np.hypot(1, abs(tangent))
        rows[pair] = rotation @ rows[pair]
    return rows
