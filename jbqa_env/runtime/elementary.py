"""Elementary functions on SIMD vectors, by range reduction and Taylor series.

They are accurate to about 1e-15, and spare the kernels a scalar library call per lane.
"""

import math

from jbqa_env.runtime.compiler import subroutine
from jbqa_env.runtime.lanes import (
    Lanes,
    binary_exponent,
    cartesian,
    constant,
    multiply_add,
    polynomial,
    power_of_two,
    rint,
    where,
)

_LN2 = math.log(2)
_SQRT2 = math.sqrt(2)

# Highest order first.
_EXP = tuple(1 / math.factorial(n) for n in range(12, -1, -1))
_ARTANH = tuple(1 / n for n in range(19, 0, -2))
_COS = tuple((-1) ** n / math.factorial(2 * n) for n in range(8, -1, -1))
_SIN = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(7, -1, -1))


@subroutine
def clip(x: Lanes, low: float, high: float) -> Lanes:
    """x within [low, high]. NaN becomes `low`."""
    return where(x > low, where(x < high, x, high), low)


@subroutine
def exp(x: Lanes) -> Lanes:
    """e^x, where that is a normal number."""
    doublings = rint(x * (1 / _LN2))
    return polynomial(_EXP, x - doublings * _LN2) * power_of_two(doublings)


@subroutine
def unfused_exp(x: Lanes) -> Lanes:
    """`exp` with every product of its series rounded, as seeded channels have always been drawn.

    A solver's random stream comes from a hash of the channel, so there even the last bit counts.
    """
    doublings = rint(x * (1 / _LN2))
    rest, total = multiply_add(doublings, -_LN2, x), constant(_EXP[0], x)
    for i in range(1, len(_EXP)):
        total = multiply_add(total, rest, -0.0) + _EXP[i]
    return total * power_of_two(doublings)


@subroutine
def log(x: Lanes) -> Lanes:
    """ln x of positive, normal numbers."""
    doublings = binary_exponent(x * _SQRT2)
    near_one = x * power_of_two(0.0 - doublings)
    t = (near_one - 1.0) / (near_one + 1.0)
    return multiply_add(doublings, _LN2, 2.0 * t * polynomial(_ARTANH, t * t))


@subroutine
def phasor(turns: Lanes) -> Lanes:
    """exp(2πj·turns)."""
    quarter = (turns - rint(turns)) * (math.pi / 2)
    square = quarter * quarter
    root = cartesian(polynomial(_COS, square), quarter * polynomial(_SIN, square))
    half = root * root
    return half * half


@subroutine
def scaled(value: complex, factor: float) -> complex:
    """Of scalars. Numba would take a whole complex product, with all its cases of infinity."""
    return complex(factor * value.real, factor * value.imag)
