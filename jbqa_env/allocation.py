"""What a receiver is set to, and the constraints on it."""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from jbqa_env.arrays import Array, ComplexArray, FloatArray, IntArray
from jbqa_env.config import SystemConfig


class InfeasibleError(ValueError):
    """An allocation breaks a constraint of the system."""


class _ComparedByValue:
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(
            np.array_equal(getattr(self, spec.name), getattr(other, spec.name))
            for spec in fields(self)  # type: ignore[arg-type]
        )


@dataclass(frozen=True, eq=False, init=False)
class Allocation(_ComparedByValue):
    """A codeword and a resolution for each chain, and a transmit power for each user."""

    codewords: IntArray  # [M] in range(S)
    bits: IntArray  # [M]
    powers: FloatArray  # [K] watts

    def __init__(self, codewords: ArrayLike, bits: ArrayLike, powers: ArrayLike) -> None:
        object.__setattr__(self, "codewords", integers("codewords", codewords))
        object.__setattr__(self, "bits", integers("bits", bits))
        object.__setattr__(self, "powers", _reals("powers", powers))

    def sorted(self) -> "Allocation":
        """The same allocation, with its chains in ascending order of codeword."""
        order = np.argsort(self.codewords)
        return Allocation(self.codewords[order], self.bits[order], self.powers)


@dataclass(frozen=True, eq=False, init=False)
class CombinerAllocation(_ComparedByValue):
    """The settings of a receiver that has no codebook.

    `combiner` is [N, M] for a network of phase shifters, whose entries all have modulus 1/√N. It
    is None for a fully digital receiver, which has a chain per antenna.
    """

    combiner: ComplexArray | None
    bits: IntArray  # [chains]
    powers: FloatArray  # [K] watts

    def __init__(self, combiner: ArrayLike | None, bits: ArrayLike, powers: ArrayLike) -> None:
        matrix = None if combiner is None else np.array(combiner, dtype=complex)
        object.__setattr__(self, "combiner", matrix)
        object.__setattr__(self, "bits", integers("bits", bits))
        object.__setattr__(self, "powers", _reals("powers", powers))


def check_feasible(allocation: Allocation | CombinerAllocation, config: SystemConfig) -> None:
    """Raise `InfeasibleError`, with the constraint that is broken, unless all of them hold."""
    if not isinstance(allocation, Allocation | CombinerAllocation):
        raise ValueError(
            f"Expected an Allocation, not {type(allocation).__name__}. A solver's is its "
            "solution's .allocation, and optimize_power makes one of codewords and bits."
        )
    if isinstance(allocation, Allocation):
        check_chains(allocation.codewords, allocation.bits, config)
    elif allocation.combiner is None:
        _check_bits(allocation.bits, config.n_antennas, config)
    else:
        _check_shape("combiner", allocation.combiner, config.n_antennas, config.n_chains)
        if not np.allclose(np.abs(allocation.combiner) ** 2 * config.n_antennas, 1):
            raise InfeasibleError("Every entry of a phase-shifter combiner has modulus 1/√N.")
        _check_bits(allocation.bits, config.n_chains, config)
    powers = allocation.powers
    _check_shape("powers", powers, config.n_users)
    # The margin admits P_max after a trip through single precision.
    if not ((powers >= 0) & (powers <= config.max_power * (1 + 1e-7))).all():
        raise InfeasibleError(
            f"powers must lie from 0 to {config.max_power:g} W, not {powers.tolist()}."
        )


def check_chains(codewords: IntArray, bits: IntArray, config: SystemConfig) -> None:
    """The part of `check_feasible` that concerns codewords and bits."""
    _check_shape("codewords", codewords, config.n_chains)
    if codewords.min() < 0 or codewords.max() >= config.n_codewords:
        raise InfeasibleError(
            f"codewords must lie from 0 to {config.n_codewords - 1}, not {codewords.tolist()}."
        )
    if len(set(codewords.tolist())) < len(codewords):
        raise InfeasibleError(f"codewords {codewords.tolist()} repeat. Each chain needs its own.")
    _check_bits(bits, config.n_chains, config)


def integers(name: str, values: ArrayLike) -> IntArray:
    """`values` as int64, without rounding any."""
    array = np.asarray(values)
    if array.dtype.kind not in "iu":
        array = _reals(name, array)
        if not ((np.abs(array) < 2**53) & (array == np.round(array))).all():
            raise InfeasibleError(f"{name} must be whole numbers, not {array.tolist()}.")
    return array.astype(np.int64)


def _reals(name: str, values: ArrayLike) -> FloatArray:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf":
        raise InfeasibleError(f"{name} must be real numbers, not {values!r}.")
    return array.astype(float)


def _check_bits(bits: IntArray, n_chains: int, config: SystemConfig) -> None:
    _check_shape("bits", bits, n_chains)
    if bits.min() < config.min_bits or bits.max() > config.max_bits:
        raise InfeasibleError(
            f"bits must lie from {config.min_bits} to {config.max_bits}, not {bits.tolist()}."
        )
    if bits.sum() > n_chains * config.avg_bits + 1e-9:
        raise InfeasibleError(
            f"bits sum to {bits.sum()}, over the budget of {n_chains * config.avg_bits:g} "
            f"({n_chains} chains at avg_bits={config.avg_bits:g})."
        )


def _check_shape(name: str, array: Array, *expected: int) -> None:
    if array.shape != expected:
        raise InfeasibleError(f"{name} has shape {array.shape}, but this system needs {expected}.")
