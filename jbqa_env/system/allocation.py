"""What a receiver is set to, and the constraints on it."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from jbqa_env.base.arrays import Array, ComplexArray, FloatArray, IntArray, from_tensors
from jbqa_env.system.config import SystemConfig
from jbqa_env.system.variations import check_supported

FrontEnd = Literal["switches", "phase shifters", "digital"]


class InfeasibleError(ValueError):
    """An allocation violates a constraint of the system. It is a `ValueError`.

    Example:
        >>> problem = jbqa.open_source().problems(1, seed=0)[0]
        >>> jbqa.optimize_power(problem, range(8), [4] * 8)
        Traceback (most recent call last):
        jbqa_env.system.allocation.InfeasibleError: bits sum to 32, over the budget of 24 (8 ...
    """


class Beams(NamedTuple):
    """Beams by name, whereas a codeword is a rank by energy in one problem."""

    family: Hashable  # the matrix that they are columns of
    columns: tuple[int, ...]


class _ComparedByValue:
    __slots__ = ("__dict__", "__weakref__", "_beams")  # `_beams` is not part of the value.

    def __setstate__(self, state: Any) -> None:
        for part in state if isinstance(state, tuple) else [state]:
            for name, value in part.items():
                object.__setattr__(self, name, value)

    def __eq__(self, other: object) -> bool:
        return (
            type(other) is type(self)
            and vars(self).keys() == vars(other).keys()
            and all(np.array_equal(value, vars(other)[name]) for name, value in vars(self).items())
        )


@dataclass(frozen=True, eq=False, init=False)
class Allocation(_ComparedByValue):
    """A decision: a beam and an ADC resolution for each RF chain, and a power for each user.

    Args:
        codewords: Shape [M]. The codeword of each chain, counted from 0.
        bits: Shape [M]. The resolution of each chain, in bits.
        powers: Shape [K]. The transmit power of each user, in watts.
        precoders: Shape [K, T, T], in place of `powers` if each user has T antennas. The squared
            norm of a user's precoder is its power in watts.

    Example:
        >>> problem = jbqa.open_source().problems(1, seed=0)[0]
        >>> allocation = jbqa.Allocation(range(8), [3] * 8, powers=[0.01] * 12)
        >>> round(jbqa.evaluate(problem, allocation).ee, 2)
        4.68
    """

    codewords: IntArray  # [M] in range(S)
    bits: IntArray  # [M]
    powers: FloatArray  # [K] watts
    front_end: ClassVar[FrontEnd] = "switches"

    def __init__(
        self,
        codewords: ArrayLike,
        bits: ArrayLike,
        powers: ArrayLike | None = None,
        precoders: ArrayLike | None = None,
    ) -> None:
        object.__setattr__(self, "codewords", integers("codewords", codewords))
        object.__setattr__(self, "bits", integers("bits", bits))
        if precoders is not None:
            matrices, powers = _checked_precoders(precoders, powers)
            if matrices.shape[1] > 1:
                object.__setattr__(self, "_precoders", matrices)
        object.__setattr__(self, "powers", _reals("powers", powers))

    @classmethod
    def unchecked(cls, codewords: IntArray, bits: IntArray, powers: FloatArray) -> Self:
        """Of new arrays that have the right types already."""
        allocation = cls.__new__(cls)
        vars(allocation).update(codewords=codewords, bits=bits, powers=powers)
        return allocation

    @property
    def precoders(self) -> ComplexArray:
        """[K, T, T]: user k sends V_k·s_k, and ‖V_k‖² is its power in watts."""
        if "_precoders" in vars(self):
            return np.asarray(vars(self)["_precoders"])
        return np.asarray(np.sqrt(self.powers), complex)[..., None, None]

    @property
    def beams(self) -> Beams | None:
        """The beams that it was made for, if it came from a solver, a policy or a dataset."""
        return getattr(self, "_beams", None)

    def made_for(self, beams: Beams | None) -> Self:
        """Note which beams its codewords stand for, and return it."""
        object.__setattr__(self, "_beams", beams)
        return self

    def with_codewords(self, codewords: ArrayLike) -> "Allocation":
        """The same bits and powers on these codewords, whichever beams they are."""
        return Allocation(codewords, self.bits, self.powers, vars(self).get("_precoders"))

    def sorted(self, config: SystemConfig | None = None) -> "Allocation":
        """The same allocation, with its chains in ascending order of codeword.

        Given a config, beams change places only among chains that have the same limits.
        """
        order = chain_order(self.codewords, config)
        precoders = vars(self).get("_precoders")
        ordered = Allocation(self.codewords[order], self.bits[order], self.powers, precoders)
        if (beams := self.beams) is None:
            return ordered
        return ordered.made_for(Beams(beams.family, tuple(beams.columns[m] for m in order)))


@dataclass(frozen=True, eq=False, init=False)
class CombinerAllocation(_ComparedByValue):
    """A decision for a receiver with phase shifters, or for a fully digital one.

    Args:
        combiner: Shape [N, M], complex. Every entry has the modulus 1/√N. It is None for a fully
            digital receiver, which has a chain for each antenna.
        bits: Shape [M], or [N] for a fully digital receiver. The resolution of each chain.
        powers: Shape [K]. The transmit power of each user, in watts.

    Example:
        >>> problem = jbqa.open_source().problems(1, seed=0)[0]
        >>> digital = jbqa.CombinerAllocation(None, [3] * 64, [0.01] * 12)
        >>> round(jbqa.evaluate(problem, digital).total_power, 2)
        13.38
    """

    combiner: ComplexArray | None
    bits: IntArray  # [chains]
    powers: FloatArray  # [K] watts

    def __init__(self, combiner: ArrayLike | None, bits: ArrayLike, powers: ArrayLike) -> None:
        matrix = None if combiner is None else np.array(from_tensors(combiner), dtype=complex)
        object.__setattr__(self, "combiner", matrix)
        object.__setattr__(self, "bits", integers("bits", bits))
        object.__setattr__(self, "powers", _reals("powers", powers))

    @property
    def front_end(self) -> FrontEnd:
        return "digital" if self.combiner is None else "phase shifters"


def chain_order(codewords: IntArray, config: SystemConfig | None) -> IntArray:
    """The order in which `Allocation.sorted` lists the chains of codewords [..., M]."""
    if config is None or config.chains_are_alike:
        return codewords.argsort()
    kinds = np.unique(config.bit_limits, axis=1, return_inverse=True)[1].ravel()
    order = np.empty_like(codewords)
    order[..., kinds.argsort(kind="stable")] = (kinds * config.n_codewords + codewords).argsort()
    return order


def check_feasible(allocation: Allocation | CombinerAllocation, config: SystemConfig) -> None:
    """Raise `InfeasibleError`, with the constraint that is broken, unless all of them hold."""
    if not isinstance(allocation, Allocation | CombinerAllocation):
        raise ValueError(
            f"Expected an Allocation, not {type(allocation).__name__}. A solver's is its "
            "solution's .allocation, and optimize_power makes one of codewords and bits."
        )
    if isinstance(allocation, Allocation):
        check_chains(allocation.codewords, allocation.bits, config)
    else:
        _check_combiner(allocation, config)
    powers, size = allocation.powers, config.n_user_antennas
    _check_shape("powers", powers, config.n_users)
    if isinstance(allocation, Allocation) and "_precoders" in vars(allocation):
        _check_shape("precoders", allocation.precoders, config.n_users, size, size)
    elif size > 1:
        raise InfeasibleError(
            f"With n_user_antennas={size}, an allocation needs precoders of shape "
            f"{(config.n_users, size, size)}. Pass precoders=, or use optimize_power."
        )
    # The margin admits P_max after a trip through single precision.
    if not (is_within := (powers >= 0) & (powers <= config.max_power * (1 + 1e-7))).all():
        user = int(is_within.argmin())
        whose = f" for user {user}" if isinstance(config.max_power_dbm, tuple) else ""
        raise InfeasibleError(
            f"powers must lie from 0 to {config.power_limits[user * size]:g} W{whose}, not "
            f"{powers.tolist()}."
        )


def check_chains(codewords: IntArray, bits: IntArray, config: SystemConfig) -> None:
    """The part of `check_feasible` that concerns codewords and bits."""
    _check_shape("codewords", codewords, config.n_chains)
    listed = codewords.tolist()
    if min(listed) < 0 or max(listed) >= config.n_codewords:
        raise InfeasibleError(
            f"codewords must lie from 0 to {config.n_codewords - 1}, not {listed}."
        )
    if len(set(listed)) < len(listed):
        looks_swapped = len(set(np.ravel(bits).tolist())) == len(listed)
        hint = " Are the arguments in the wrong order? Codewords come before bits." * looks_swapped
        raise InfeasibleError(f"codewords {listed} repeat. Each chain needs its own.{hint}")
    _check_bits(bits, config.bit_limits, config)


def integers(name: str, values: ArrayLike) -> IntArray:
    """`values` as int64, without rounding any."""
    array = np.asarray(from_tensors(values))
    if array.dtype.kind not in "iu":
        array = _reals(name, array)
        if not ((np.abs(array) < 2**53) & (array == np.round(array))).all():
            raise InfeasibleError(f"{name} must be whole numbers, not {array.tolist()}.")
    return array.astype(np.int64)


def _reals(name: str, values: ArrayLike | None) -> FloatArray:
    array = np.asarray(from_tensors(values))
    if array.dtype.kind not in "iuf":
        raise InfeasibleError(f"{name} must be real numbers, not {values!r}.")
    return array.astype(float)


def _checked_precoders(
    precoders: ArrayLike, powers: ArrayLike | None
) -> tuple[ComplexArray, ArrayLike]:
    matrices = np.asarray(from_tensors(precoders))
    if matrices.dtype.kind not in "iufc" or matrices.ndim != 3 or len(set(matrices.shape[1:])) > 1:
        raise InfeasibleError(
            f"precoders must be numbers of shape (users, T, T), not {matrices.dtype} of shape "
            f"{matrices.shape}. Give a stream that is not sent a column of zeros."
        )
    matrices = matrices.astype(complex)
    norms = (matrices.real**2 + matrices.imag**2).sum(axis=(1, 2))
    if powers is None:
        return matrices, norms
    given = _reals("powers", powers)
    if given.shape != norms.shape or not (np.abs(given - norms) <= 1e-6 * norms + 1e-300).all():
        raise InfeasibleError("powers must be the precoders' squared norms. Leave powers out.")
    return matrices, given


def _check_combiner(allocation: CombinerAllocation, config: SystemConfig) -> None:
    check_supported("A receiver without a codebook", config)
    if allocation.combiner is None:  # The limits are of M chains, so its N share their span.
        span = np.full((config.n_antennas, 2), (config.fewest_bits, config.most_bits))
        return _check_bits(allocation.bits, span.T, config)
    _check_shape("combiner", allocation.combiner, config.n_antennas, config.n_chains)
    if not np.allclose(np.abs(allocation.combiner) ** 2 * config.n_antennas, 1):
        raise InfeasibleError("Every entry of a phase-shifter combiner has modulus 1/√N.")
    return _check_bits(allocation.bits, config.bit_limits, config)


def _check_bits(bits: IntArray, limits: IntArray, config: SystemConfig) -> None:
    _check_shape("bits", bits, n_chains := limits.shape[1])
    listed = bits.tolist()
    for chain, (fewest, most) in enumerate(limits.T.tolist()):
        if not fewest <= listed[chain] <= most:
            whose = "" if config.chains_are_alike else f" on chain {chain}"
            raise InfeasibleError(f"bits must lie from {fewest} to {most}{whose}, not {listed}.")
    if sum(listed) > n_chains * config.avg_bits + 1e-9:
        raise InfeasibleError(
            f"bits sum to {sum(listed)}, over the budget of {n_chains * config.avg_bits:g} "
            f"({n_chains} chains at avg_bits={config.avg_bits:g})."
        )


def _check_shape(name: str, array: Array, *expected: int) -> None:
    if array.shape != expected:
        raise InfeasibleError(f"{name} has shape {array.shape}, but this system needs {expected}.")
