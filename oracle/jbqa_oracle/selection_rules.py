"""Beam selection from the literature. Each rule lists M codewords, the best first.

The papers assume users of equal strength, at full power and on one subcarrier. Here the greedy
rules sum over the band. They see the gains at full power, or at the `equalized` powers that power
control starts from. Neither is always better, so as baselines they try both.
"""

from collections.abc import Callable

import numpy as np

from jbqa_env import Problem
from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray
from jbqa_env.base.memory import check_memory
from jbqa_env.base.spelling import option
from jbqa_env.control.power_equations import equalized_powers
from jbqa_env.interface.features import usual_excess
from jbqa_env.system.beamspace import band_energy

# What adding each beam gains, from the users' error covariance [F, K, K] and the beams' rows
# [F, S, K], once those are freed of the noise that they share with the beams in use.
Gain = Callable[[ComplexArray, ComplexArray], FloatArray]


def max_magnitude(problem: Problem) -> IntArray:
    """Sayeed and Brady: each user's strongest beam, for the strongest users first.

    If chains are left, the users' second strongest beams follow, and so on.
    """
    energy = _energy_by_user(problem)
    users = np.argsort(-energy.max(axis=0), kind="stable")
    wishes = np.argsort(-energy[:, users], axis=0, kind="stable").ravel()
    return np.array(list(dict.fromkeys(wishes.tolist()))[: problem.config.n_chains])


def interference_aware(problem: Problem, equalized: bool = True) -> IntArray:
    """Gao et al.: keep the beams that no two users contest, and then lower tr (HᴴH + εI)⁻¹.

    With more users than chains, only the strongest M claim a beam. ε is the noise.
    """
    energy = _energy_by_user(problem)
    users = np.argsort(-energy.max(axis=0), kind="stable")[: problem.config.n_chains]
    claims = energy.argmax(axis=0)[[user for user in users if energy[:, user].any()]].tolist()
    uncontested = [beam for beam in claims if claims.count(beam) == 1]
    return greedy(problem, _error_saved, equalized, kept=uncontested)


def greedy_capacity(problem: Problem, equalized: bool = True) -> IntArray:
    """Gharavi-Alkhansari and Gershman: add the beam that most raises log det (I + HᴴH)."""
    return greedy(problem, _capacity_gained, equalized)


def qafas(problem: Problem, equalized: bool = True) -> IntArray:
    """Choi et al.: the same, with each beam's quantization noise counted."""
    return greedy(problem, _capacity_gained, equalized, usual_excess(problem.config))


def greedy(
    problem: Problem,
    gain: Gain,
    equalized: bool,
    excess: float = 0.0,
    kept: list[int] | None = None,
) -> IntArray:
    """After the `kept` beams, add that of most `gain` again and again. `excess` is β/(1 - β)."""
    config, rows = problem.config, problem.gains.reshape(-1, *problem.gains.shape[-2:])
    size = 16 * len(rows) * config.n_streams * (4 * config.n_streams + 4 * config.n_codewords)
    check_memory(size, "A greedy rule", f"Lower {option('n_subcarriers')} or {option('n_users')}.")
    if equalized:
        levels = np.sqrt(band_energy(problem.gains, config)) + 0j
        rows = rows * np.sqrt(equalized_powers(levels, config.n_chains))
    noise = np.eye(config.n_codewords) if problem.beam_noise is None else problem.beam_noise
    noise = noise + np.diag(excess * (1 + (np.abs(rows) ** 2).sum(axis=2).mean(axis=0)))
    errors = np.tile(np.eye(config.n_streams, dtype=complex), (len(rows), 1, 1))
    chosen, kept = list[int](), kept or []
    for step in range(config.n_chains):
        variances = np.maximum(noise.diagonal().real, 1e-12)
        white = rows / np.sqrt(variances)[:, None]
        gains = gain(errors, white)
        gains[chosen] = -np.inf
        chosen.append(beam := kept[step] if step < len(kept) else int(gains.argmax()))
        filtered = errors @ white[:, beam, :, None].conj()
        errors = errors - filtered @ filtered.conj().mT / (
            1 + (white[:, beam, None] @ filtered).real
        )
        shared = noise[:, beam] / variances[beam]
        rows = rows - shared[:, None] * rows[:, beam, None]
        noise = noise - np.outer(shared, noise[beam])
    return np.array(chosen)


def _capacity_gained(errors: ComplexArray, white: ComplexArray) -> FloatArray:
    return np.asarray(np.log1p(np.vecdot(white, white @ errors).real.clip(0)).sum(axis=0))


def _error_saved(errors: ComplexArray, white: ComplexArray) -> FloatArray:
    filters = white @ errors
    saved = np.vecdot(filters, filters).real / (1 + np.vecdot(white, filters).real)
    return np.asarray(saved.sum(axis=0))


def _energy_by_user(problem: Problem) -> FloatArray:
    config = problem.config
    energy = band_energy(problem.gains, config).reshape(config.n_codewords, config.n_users, -1)
    return np.asarray(energy.sum(axis=2))
