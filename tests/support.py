"""What several test modules share, including a scorer that owes nothing to the package."""

import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from jbqa_env import Allocation, Problem, SystemConfig, evaluate, open_source

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
JBQA = [sys.executable, "-m", "jbqa_cli"]
SMALL = {"n_antennas": 16, "n_users": 4, "n_codewords": 6, "n_chains": 3}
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


def textbook_rates(problem, combiner, bits, powers):
    """log2(1 + p·hᴴR⁻¹h) user by user, in watts, with the paper's β."""
    beta = np.pi * np.sqrt(3) / 2 * 4.0 ** -np.asarray(bits)
    alpha, heard = np.diag(1 - beta), combiner.conj().T @ problem.channel
    thermal = problem.noise_power * combiner.conj().T @ combiner
    received = heard @ np.diag(powers) @ heard.conj().T + thermal
    total = alpha @ received @ alpha + np.diag((1 - beta) * beta * np.diag(received))
    rates = []
    for power, column in zip(powers, (alpha @ heard).T, strict=True):
        others = total - power * np.outer(column, column.conj())
        rates.append(np.log2(1 + power * (column.conj() @ np.linalg.solve(others, column)).real))
    return np.array(rates)


def random_channels(*shape, seed=0):
    stream = np.random.default_rng(seed)
    return stream.normal(size=shape) + 1j * stream.normal(size=shape)


@contextmanager
def running(command, **options):
    # A shell's background job ignores Ctrl-C, and would pass that on.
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
        np.testing.assert_allclose(np.stack(ours).astype(float), np.stack(theirs), rtol=1e-12)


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
