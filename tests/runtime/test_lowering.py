"""Kernels mean what their Python means, although they take a shorter way through Numba."""

import os
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

from jbqa_env.runtime.compiler import kernel
from jbqa_env.runtime.lane_arrays import reshaped, scalar_zeros


@kernel
def copy_element(source, target, i, j):
    target[j, i] = source[i, j, -1]


@kernel
def sum_ranges(start, stop):
    total = 0
    for i in range(stop):
        total += i
    for i in range(start, stop):
        total += 100 * i
    for i in range(stop, start, -2):
        total += 10_000 * i
    return total


@kernel
def count_up(rows, columns):
    matrix = scalar_zeros((rows, columns), np.int64)
    flat = reshaped(matrix, (matrix.size,))
    for i in range(len(flat)):
        flat[i] += i
    return matrix


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("kinds", [(np.int8, float), (complex, np.complex64), (bool, bool)])
def test_indexing_equals_numpys(kinds, order):
    source = np.arange(1, 25).reshape(2, 3, 4).astype(kinds[0], order=order)
    for i, j in [(0, 0), (1, 2), (-1, 1), (0, -3), (-2, -1)]:
        compiled, plain = (np.zeros((3, 2), kinds[1], order) for _ in range(2))
        copy_element(source, compiled, i, j)
        copy_element.py_func(source, plain, i, j)
        assert plain.any() and np.array_equal(compiled, plain)


@pytest.mark.parametrize("span", [(0, 0), (2, 7), (7, 2), (-5, -1), (-3, 4)])
def test_ranges_equal_pythons(span):
    assert sum_ranges(*span) == sum_ranges.py_func(*span)


@pytest.mark.parametrize("shape", [(3, 5), (0, 2)])
def test_new_arrays_are_zero_and_contiguous(shape):
    assert np.array_equal(count_up(*shape), np.arange(np.prod(shape)).reshape(shape))


THEIR_PROGRAM = """
from typing import NamedTuple
import numba, numpy
from numba.core.datamodel import default_manager

class Theirs(NamedTuple):
    values: numpy.ndarray
    index: int

def pick(pair):
    return pair.values[pair.index] + sum([i for i in range(3)])

def signature_in_llvm():
    compiled = numba.njit(pick)
    assert compiled(Theirs(numpy.arange(4.0), -1)) == 6
    (result,) = compiled.overloads.values()
    return str(result.target_context.call_conv.get_function_type(numba.f8, result.signature.args))

before, models = signature_in_llvm(), dict(default_manager._handlers)
import jbqa_env, jbqa_oracle
jbqa_env.optimize_power(jbqa_env.open_source().problems(1)[0], range(8), [3] * 8)
assert signature_in_llvm() == before
for kind, model in default_manager._handlers.items():
    assert model is models.get(kind) or kind.__module__.startswith("jbqa_env."), kind
"""
UNKNOWN_NUMBA = """
import numba, numpy
numba.__version__ = "0.999.0"
from jbqa_env.runtime import compiler, seeding
seeding.fill_normal(numpy.uint64(7), values := numpy.zeros(99))
assert compiler.staging is None and (values == numpy.random.default_rng(7).normal(size=99)).all()
import gymnasium
(env := gymnasium.make("JBQA-v0")).reset(seed=0)
print(len(seeding.fill_normal.stats.cache_hits), env.step([*range(8), *[2] * 8])[1])
"""


def test_a_users_own_numba_code_compiles_as_before():
    subprocess.run([sys.executable, "-c", THEIR_PROGRAM], check=True)


def test_an_unknown_numba_gives_the_same_numbers_and_keeps_them(tmp_path):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", UNKNOWN_NUMBA]
    (env := gym.make("JBQA-v0")).reset(seed=0)
    reward = env.step([*range(8), *[2] * 8])[1]
    for hits in range(2):
        printed = subprocess.check_output(command, env=variables).split()
        assert list(map(float, printed)) == [hits, pytest.approx(reward, rel=1e-9)]
