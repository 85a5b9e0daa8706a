"""The receiver's equations, one user and one term at a time. They owe nothing to the package."""

import itertools

import numpy as np

TINY = dict(n_antennas=8, n_users=3, n_codewords=4, n_chains=2, max_bits=3, avg_bits=2.5)


def beta_of(bits):
    return np.pi * np.sqrt(3) / 2 * 4.0 ** -np.asarray(bits)


def combiner_of(problem, allocation):
    """The columns of the chains that are awake, and their bits."""
    if hasattr(allocation, "codewords"):
        columns = problem.beams[:, allocation.codewords]
    else:
        columns = allocation.combiner
        columns = np.eye(problem.config.n_antennas) if columns is None else columns
    return columns[:, allocation.bits > 0], allocation.bits[allocation.bits > 0]


def converted(problem, allocation, channel, noise_factor=1):
    """On each subcarrier: diag(1 - β)·A, G and Z."""
    combiner, bits = combiner_of(problem, allocation)
    beta, band = beta_of(bits), channel.reshape(-1, *channel.shape[-2:])
    heard = combiner.conj().T @ band / np.sqrt(problem.noise_power)
    thermal, alpha = noise_factor * combiner.conj().T @ combiner, np.diag(1 - beta)
    received = (np.abs(heard) ** 2 @ allocation.powers).mean(axis=0) + np.diag(thermal)
    rest = alpha @ thermal @ alpha + np.diag(beta * (1 - beta) * received)
    full = np.sqrt(problem.config.power_limits)  # A is at full power, and p is a fraction of that.
    return [(alpha @ a * full, alpha @ a * np.sqrt(allocation.powers), rest) for a in heard]


def filters_of(detector, heard, signals, rest):
    """By user who transmits: the filter, and the users whom it still meets."""
    users = [k for k in range(signals.shape[1]) if signals[:, k].any()]
    if detector == "sic":
        users.sort(key=lambda k: -np.linalg.norm(signals[:, k]))
    filters = {}
    for place, k in enumerate(users):
        met = users[place + 1 :] if detector == "sic" else [j for j in users if j != k]
        if detector == "mrc":
            filters[k] = signals[:, k], met
        elif detector == "zf":
            filters[k] = np.linalg.pinv(heard[:, users])[place].conj(), met
        else:
            covariance = sum((np.outer(signals[:, j], signals[:, j].conj()) for j in met), rest)
            filters[k] = np.linalg.solve(covariance, signals[:, k]), met
    return filters


def assumed_by(problem, allocation):
    """What the detector takes `converted` to be."""
    config = problem.config
    if config.detector_csi == "true" or not problem.is_estimated:
        return converted(problem, allocation, problem.channel)
    error = 0 if config.csi_error_db is None else 10 ** (config.csi_error_db / 10)
    power = (np.abs(problem.estimate) ** 2).reshape(-1, config.n_users).mean(axis=0)
    raised = 1 + allocation.powers @ power * error / (1 + error) / problem.noise_power
    return converted(problem, allocation, problem.estimate, raised)


def rates_of(problem, allocation):
    config, true = problem.config, converted(problem, allocation, problem.channel)
    rates = np.zeros(config.n_users)
    for (_, signals, rest), assumed in zip(true, assumed_by(problem, allocation), strict=True):
        for k, (u, met) in filters_of(config.detector, *assumed).items():
            heard = np.abs(u.conj() @ signals) ** 2
            rates[k] += np.log2(1 + heard[k] / (heard[met].sum() + (u.conj() @ rest @ u).real))
    return rates / len(true)


def watts_of(bits, powers, sleep_power=0):
    """Of the paper's hardware."""
    chains = sum(0.065 + 9e-3 * 2.0 ** (b + 1) if b else sleep_power for b in bits)
    return 0.2 + chains + np.sum(powers, axis=-1)


def every_choice(config):
    """All feasible codewords and bits, in one order where the chains are alike."""
    orders = itertools.combinations if config.chains_are_alike else itertools.permutations
    ranges = map(range, config.bit_limits[0], config.bit_limits[1] + 1)
    allowed = [bits for bits in itertools.product(*ranges) if np.mean(bits) <= config.avg_bits]
    return list(itertools.product(orders(range(config.n_codewords), config.n_chains), allowed))
