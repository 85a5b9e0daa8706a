"""One decision in a single call of compiled code, for a network that starts the powers."""

from typing import Any

import numpy as np

from jbqa_agents.policy.architecture import Briefing, brief
from jbqa_agents.policy.compiled_network import CompiledNetwork, forward
from jbqa_agents.policy.decoding import decode, limits_of
from jbqa_agents.policy.network import EquivariantNetwork
from jbqa_env import Allocation, Problem, SystemConfig
from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray
from jbqa_env.control.power import costs_of
from jbqa_env.kernels.bank import LOG_FLOOR, Costs
from jbqa_env.kernels.compression import compress
from jbqa_env.kernels.power import Results, Start, control_power
from jbqa_env.runtime.compiler import Pinned, kernel
from jbqa_env.runtime.lane_arrays import NARROW

ITERATIONS = 8  # of power control, from the network's powers


def starts_powers_in(config: SystemConfig) -> bool:
    """Whether power control is of the paper's kind, which so few iterations finish."""
    return config.n_subcarriers == 1 and costs_of(config).utility is None and not config.n_sleepers


def system_of(config: SystemConfig) -> dict[str, Any]:
    """All settings but the SNR, which only the gains depend on."""
    return vars(config) | {"snr_db": None}


class QuickDecider:
    """Holds all that one system's decisions share, so that Python adds little to each."""

    def __init__(self, network: CompiledNetwork, config: SystemConfig) -> None:
        self._network, self._kernels, self._config = network, Pinned(), config
        architecture = network.network.architecture
        sizes = architecture.rounds, config.most_bits, config.n_resolutions
        self._system = sizes, brief(config, architecture), limits_of(config), costs_of(config)

    @staticmethod
    def suits(config: SystemConfig) -> bool:
        return starts_powers_in(config) and config.chains_are_alike and config.has_orthogonal_beams

    def serves(self, config: SystemConfig, network: EquivariantNetwork) -> bool:
        is_same = config is self._config or system_of(config) == system_of(self._config)
        return is_same and network is self._network.network

    def allocate(self, problem: Problem) -> Allocation | None:
        """It is None if the network has been changed so that only PyTorch can run it."""
        if (table := self._network.layers.table()) is None:
            return None
        chains = np.empty((2, problem.config.n_chains), np.int64)
        powers = np.empty(problem.config.n_users)
        given = np.array(problem.gains, complex, order="C"), table
        if not self._kernels.call(_decide, *given, *self._system, chains, powers):
            raise ValueError("The network's output is not finite. Its training has diverged.")
        allocation = Allocation.unchecked(chains[0], chains[1], powers)
        return allocation.made_for(problem.name_beams(allocation.codewords))


@kernel
def _decide(
    gains: ComplexArray,
    layers: IntArray,
    sizes: tuple[int, int, int],
    briefing: Briefing,
    limits: tuple[int, int, int, int],
    costs: Costs,
    chains: IntArray,
    powers: FloatArray,
) -> bool:
    (n_codewords, n_users), (n_rounds, most_bits, n_resolutions) = gains.shape, sizes
    observation, start = np.empty((1, gains.size), np.complex64), np.empty((1, n_users))
    logits = np.empty((1, n_codewords, n_resolutions), np.float32)
    compress(gains, observation)
    forward(observation.view(np.float32), layers, n_rounds, briefing, most_bits, logits, start)
    options = np.zeros((1, n_codewords, 1 + n_resolutions))
    picks = np.empty((1, 1, n_codewords), np.int64)
    for s, r in np.ndindex(n_codewords, n_resolutions):
        options[0, s, 1 + r] = logits[0, s, r]
    if not np.isfinite(options.sum()):
        return False
    decode(options, np.empty((1, 0, 0)), np.zeros(1, np.int64), limits, picks)
    chain = 0
    for s in range(n_codewords):
        if picks[0, 0, s]:
            chains[0, chain], chains[1, chain], chain = s, picks[0, 0, s], chain + 1
    for k in range(n_users):
        start[0, k] = max(start[0, k], LOG_FLOOR)
    white, by_user = np.empty((1, 0, 0), np.complex128), powers.reshape(1, n_users)
    results = Results(
        by_user,
        np.empty(1),
        np.empty(1),
        np.empty((1, 0, 1, 1), np.complex128),
        np.empty((1, n_users)),
    )
    stack, certain = gains.reshape(1, n_codewords, n_users), np.empty((1, 0))
    control_power(
        stack,
        chains[:1],
        chains[1:],
        white,
        certain,
        certain,
        Start(start, white),
        costs,
        ITERATIONS,
        results,
        NARROW,
    )
    return True
