"""What several test modules share, including a scorer that owes nothing to the package."""

import doctest
import itertools
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import gymnasium as gym
import h5py
import numpy as np

import jbqa
from jbqa_env import Allocation, Problem, SystemConfig, evaluate, open_source
from jbqa_env.base.extras import require
from jbqa_oracle.runner.lineup import resolve

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
JBQA = [sys.executable, "-m", "jbqa_cli"]
SMALL = {"n_antennas": 16, "n_users": 4, "n_codewords": 6, "n_chains": 3}
UNEQUAL = SMALL | {
    "max_power_dbm": [23, 0, 10, 10],
    "min_bits": [1, 4, 2],
    "max_bits": [2, 6, 4],
    "avg_bits": 3.4,
}
AIDED = {"observation": "features", "reward": "relative"}
SMALL_FLAGS = [text for k, v in SMALL.items() for text in (f"--{k.replace('_', '-')}", str(v))]
REGIMES = {
    "snr10": {},
    "snrm10": {"snr_db": -10},
    "link": {"snr_db": None},
    "wide": {"n_codewords": 64},
}


def problems(count, seed=1, **settings):
    return open_source(**settings).problems(count, seed)


def reference(regime):
    """The reference problems, their best known allocations, and the EE of those."""
    with np.load(DATA / "best_known.npz") as file:
        config = SystemConfig(**REGIMES[regime])
        columns = (file[f"{regime}_{name}"] for name in ("codewords", "bits", "powers"))
        cases = [Problem(channel, config) for channel in file["channel"]]
        return cases, list(map(Allocation, *columns)), file[f"{regime}_ee"]


def share(cases, allocations, best_ee):
    return np.mean([evaluate(p, a).ee for p, a in zip(cases, allocations, strict=True)] / best_ee)


def numbers_of(result):
    """A sweep's summary, without the times."""
    return [line | {"seconds": None} for line in result.summary()]


def textbook_rates(problem, combiner, bits, sent):
    """log2 det(I + VᴴHᴴ·R⁻¹·HV) user by user, with the paper's β, for powers or precoders."""
    beta = np.pi * np.sqrt(3) / 2 * 4.0 ** -np.asarray(bits)
    precoders = np.sqrt(sent)[:, None, None] if np.ndim(sent) == 1 else sent
    alpha, heard = np.diag(1 - beta), combiner.conj().T @ problem.channel
    arriving = [h @ v for h, v in zip(np.hsplit(heard, len(sent)), precoders, strict=True)]
    thermal = problem.noise_power * combiner.conj().T @ combiner
    received = sum((own @ own.conj().T for own in arriving), thermal)
    total = alpha @ received @ alpha + np.diag((1 - beta) * beta * np.diag(received))
    rates = []
    for own in alpha @ np.array(arriving):
        gain = own.conj().T @ np.linalg.solve(total - own @ own.conj().T, own)
        rates.append(np.log2(np.linalg.det(np.eye(len(gain)) + gain).real))
    return np.array(rates)


def brute_force(problem):
    """The best objective over all beams, all bits and a grid of powers, by the textbook MMSE."""
    config, best, n_chains = problem.config, 0, problem.config.n_chains
    grid = np.array(list(itertools.product([0, *np.logspace(-3, 0, 10)], repeat=config.n_users)))
    others = (grid * 10 ** (np.array(config.max_power_dbm) / 10 - 3)).sum(axis=1) + 0.2
    ranges = map(range, config.bit_limits[0], config.bit_limits[1] + 1)
    choices = [np.array(b) for b in itertools.product(*ranges) if np.mean(b) <= config.avg_bits]
    for beams in itertools.permutations(range(config.n_codewords), n_chains):
        gains = problem.gains[list(beams)]
        received = (gains * grid[:, None]) @ gains.conj().T + np.eye(n_chains)
        for bits in choices:
            beta = np.pi * np.sqrt(3) / 2 * 4.0**-bits
            inverse = np.linalg.inv(received * (1 + np.diag(beta / (1 - beta))))
            errors = 1 - grid * np.einsum("mk,gmn,nk->gk", gains.conj(), inverse, gains).real
            watts = others + (9e-3 * 2.0 ** (bits + 1) + 0.065).sum()
            best = max(best, (-np.log2(errors).sum(axis=1) / watts**config.kappa).max())
    return best


def random_channels(*shape, seed=0):
    stream = np.random.default_rng(seed)
    return stream.normal(size=shape) + 1j * stream.normal(size=shape)


@contextmanager
def running(command, **options):
    # A shell's background job ignores Ctrl-C, and would pass that on.
    if os.name == "posix":
        options.setdefault("preexec_fn", lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    with subprocess.Popen([str(part) for part in command], **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def serving(command):
    """A device in its own process, and the address that it announces."""
    with running(command, stdout=subprocess.PIPE, text=True) as process:
        yield process, process.stdout.readline().split()[-1]


def device(*flags, listen="tcp://127.0.0.1:0"):
    require("zmq", "hardware")
    return serving([*JBQA, "device", "--listen", listen, *flags])


def wait_until(condition, patience=180):
    deadline = time.monotonic() + patience
    while not condition():
        assert time.monotonic() < deadline, "The awaited condition never came true."
        time.sleep(0.01)


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        for name in theirs:
            assert_same(ours[name], theirs[name])
    else:
        np.testing.assert_allclose(np.stack(ours).astype(complex), np.stack(theirs), rtol=1e-12)


def assert_lockstep(ours, theirs, steps=9):
    np.testing.assert_array_equal(ours.reset(seed=5)[0], theirs.reset(seed=5)[0])
    theirs.action_space.seed(0)
    for _ in range(steps):
        actions = theirs.action_space.sample()
        for mine, other in zip(ours.step(actions), theirs.step(actions), strict=True):
            assert_same(mine, other)


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def compound(values, names=("real", "imag")):
    return np.rec.fromarrays([values.real, values.imag], names=names)


def save_v73(path, **arrays):
    """As MATLAB does it: a 512-byte header, reversed axes, and a compound type."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file[name] = compound(values.T) if np.iscomplexobj(values) else values.T
            file[name].attrs["MATLAB_class"] = np.bytes_(
                "char" if values.dtype == "u2" else "double"
            )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def is_open(path):
    """Whether this process has the file open or mapped."""
    if os.name == "nt":
        try:
            path.rename(path.with_suffix(".moved")).rename(path)
        except PermissionError:
            return True
        return False
    links = [os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()]
    return str(path) in links or str(path) in Path("/proc/self/maps").read_text()


def loaded_agent(source, trust=False):
    """What the runner makes of a file."""
    return resolve(source, trust=trust).given


def run_example(value):
    """That of its docstring, which must have one."""
    given = {"jbqa": jbqa, "np": np, "gym": gym}
    test = doctest.DocTestParser().get_doctest(value.__doc__, given, value.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    assert attempted and not failed
