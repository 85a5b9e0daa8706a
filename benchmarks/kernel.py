"""The power-control kernel against its peers and against the core's peak, on one thread."""

import re
from typing import Any

import numba
import numpy as np
import torch

from benchmarks.peers import batched_power_control
from benchmarks.reporting import in_turns, print_table, seconds, spread
from jbqa_env import SystemConfig, open_source
from jbqa_env.control.power import chain_table, control_powers, costs_of
from jbqa_env.kernels import power
from jbqa_env.runtime.compiler import kernel
from jbqa_env.runtime.lane_arrays import get, zeros
from jbqa_env.runtime.lanes import total

_BATCH, _PEAK_STEPS = 256, 10_000_000


def run() -> None:
    config = SystemConfig()
    n_chains = config.n_chains
    gains = np.stack([problem.gains for problem in open_source().problems(_BATCH, 0)])
    codewords, bits = np.tile(np.arange(n_chains), (_BATCH, 1)), np.full((_BATCH, n_chains), 3)
    excess, watts = chain_table(config)[:, bits]
    arrays = gains[:, :n_chains].copy(), excess, watts.sum(axis=1)
    tensors: Any = [torch.tensor(array) for array in arrays]
    contenders: dict[str, Any] = {
        "kernel": lambda: control_powers(gains, codewords, bits, config).objective * np.log(2),
        "NumPy": lambda: batched_power_control(np, *arrays, config),
        "torch": lambda: batched_power_control(torch, tensors[0], tensors[1], tensors[2], config),
    }
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    for contender in contenders.values():
        np.testing.assert_allclose(np.asarray(contender()), contenders["kernel"](), rtol=1e-9)
    trials: dict[str, Any] = {
        name: lambda c=c: seconds(c, 0.3) / _BATCH for name, c in contenders.items()
    }
    times = in_turns(trials | {"flop": lambda: min(map(_seconds_per_flop, (4, 8)))})
    torch.set_num_threads(threads)

    peak = 1 / times["flop"]
    packed, scalar = _count_instructions()
    print_table(
        ["power control, double precision", "measured"],
        [
            *([f"{name}, µs per problem", spread(1e6 * times[name])] for name in contenders),
            [
                "kernel over the better peer",
                spread(np.minimum(times["NumPy"], times["torch"]) / times["kernel"]),
            ],
            ["multiply-add peak, GFLOP/s", spread(peak / 1e9)],
            [
                "kernel's share of the peak",
                spread(_matrix_flop(config) / times["kernel"] / peak, ".0%"),
            ],
            ["arithmetic instructions in an update: vector, scalar", f"{packed}, {scalar}"],
        ],
    )


def _matrix_flop(config: SystemConfig) -> float:
    """Of one problem, counting the matrix products and solves alone, at 8 per complex term."""
    m, k = config.n_chains, config.n_users
    terms = 3 * k * m * m / 2 + m**3 / 6 + m * k * k / 2
    return 8 * terms * (2 * power.SCOUT_ITERATIONS + power.ITERATIONS)


def _seconds_per_flop(lanes: int) -> float:
    """With four lanes for AVX2, whose registers cannot hold ten chains of eight."""
    took = seconds(lambda: _multiply_adds(_PEAK_STEPS, 0.5, (0.0,) * lanes), 0.3)
    return took / (_PEAK_STEPS * 10 * lanes * 2)


@kernel
def _multiply_adds(steps: int, x: float, lanes: tuple[float, ...]) -> float:
    """Ten independent chains hide the latency of each."""
    v = zeros((10,), lanes)
    for chain in range(10):
        v[chain] += x * chain
    a, b, c, d, e, f, g, h, i, j = v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8], v[9]
    for _ in range(steps):
        a, b, c, d, e = a * x + x, b * x + x, c * x + x, d * x + x, e * x + x
        f, g, h, i, j = f * x + x, g * x + x, h * x + x, i * x + x, j * x + x
    v[0] = a + b + c + d + e + f + g + h + i + j
    return float(get(v, 0, 0))


def _count_instructions() -> tuple[int, int]:
    """In the x86 machine code of `update` and all that it calls."""

    def once(costs: power.Costs) -> float:
        bank, scratch, ascent = power.allocate(len(costs.table[0]) - 1, costs, np.float64)
        return float(
            get(ascent.value, 0, 0) + total(power.update(bank, scratch, ascent, None, None))
        )

    compiled = numba.njit(once)
    compiled(costs_of(SystemConfig()))
    assembly = next(iter(compiled.inspect_asm().values()))
    kinds = re.findall(r"\bv?(?:fn?m(?:add|sub)\d+|add|sub|mul|div|sqrt)([ps])d\b", assembly)
    return kinds.count("p"), kinds.count("s")
