"""A user's code is never stale, here or on a cluster, and cannot change a score."""

import functools
import importlib
import sys

import numpy as np
import pytest

from jbqa_agents import compare, sweep
from jbqa_datasets import generate
from jbqa_env import Allocation, CombinerAllocation, SystemConfig, open_source, optimize_power
from jbqa_oracle import MethodError, register_solver
from support import SMALL, numbers_of, random_channels

GRID = {"snr_db": [10]}
ROLES = ["solver", "option", "objective", "channels"]
ADVICE = "state a version"


def with_bits(problem, bits=3):
    return optimize_power(problem, [0, 1, 2], [bits] * 3)


def own_code(role, number, version, calls):
    """The keywords of a sweep, in which the code of this role depends on the number."""

    def solver(problem, rng, pick=lambda: number if role == "solver" else 3):
        calls.append(1)
        return with_bits(problem, pick())

    def objective(rates, watts):  # A file does not sample it at these watts.
        return rates.sum(axis=-1) / watts * (1 + number * (abs(watts - 0.88) < 0.12))

    def channels(config, rng):
        return rng.normal(size=config.channel_shape) ** number

    def pick():
        return number

    objective.version = channels.version = pick.version = version
    register_solver("mine", solver, version=version if role == "solver" else "fixed")
    given = {"objective": {"objective": objective}, "channels": {"channels": channels}}
    solvers = {"mine": {"pick": pick} if role == "option" else {}}
    return SMALL | given.get(role, {}) | {"solvers": solvers}


def labeled(path, rows, *, solvers, progress=lambda rows: None, **settings):
    return generate(path, open_source(**settings), rows, solvers=solvers, progress=progress, seed=0)


@pytest.mark.parametrize("role", ROLES)
def test_a_sweep_keeps_results_only_under_a_version(role, tmp_path, caplog):
    def run(number, version, cache=tmp_path):
        options = own_code(role, number, version, calls := [])
        caplog.clear()
        result = sweep({"snr_db": [0, 10]}, samples=12, cache=cache, **options)
        assert caplog.text.count(ADVICE) == (version is None and cache is not None)
        return numbers_of(result), len(calls)

    one, three = run(1, None, None), run(3, None, None)
    assert one != three and one[1] == 24
    assert [run(1, None), run(3, None), run(1, "1"), run(3, "2")] == [one, three] * 2
    assert [run(1, "1"), run(3, "2")] == [(one[0], 18), (three[0], 18)]  # only to be timed


@pytest.mark.parametrize("role", ROLES)
def test_a_dataset_resumes_only_under_its_version(role, tmp_path):
    def interrupt(rows):
        raise KeyboardInterrupt

    for name, version in ("plain", None), ("versioned", "1"):
        with pytest.raises(KeyboardInterrupt):
            labeled(tmp_path / name, 66, progress=interrupt, **own_code(role, 1, version, []))
    labeled(tmp_path / "plain", 66, **own_code(role, 3, None, calls := []))
    assert len(calls) == 66
    with pytest.raises(ValueError, match="holds an unfinished run"):
        labeled(tmp_path / "versioned", 66, **own_code(role, 3, "2", []))
    labeled(tmp_path / "versioned", 66, **own_code(role, 1, "1", calls := []))
    assert len(calls) == 2


@pytest.mark.parametrize("role", ROLES[:2])
@pytest.mark.parametrize(
    ("then", "now", "bits"),
    [(None, None, 1), ("1", None, 1), ("1", "2", 1), ("1", "1", 3)],
)
def test_compare_takes_stored_labels_only_under_their_version(
    role, then, now, bits, tmp_path, monkeypatch
):
    data = labeled(tmp_path / "d.h5", 2, **own_code(role, 3, then, []))
    monkeypatch.setitem(globals(), "with_bits", lambda p, _: optimize_power(p, range(3), [1] * 3))
    report = compare(data, solvers=own_code(role, 3, now, [])["solvers"])
    assert (report.results["mine"]["bits"] == bits).all()


def test_one_version_with_other_parameters_is_told_apart(tmp_path):
    def model(power):
        own = functools.partial(lambda config, rng, n: rng.normal(size=(16, 4)) ** n, n=power)
        own.version = "1"
        return own

    def run(grid, cache, **options):
        return numbers_of(sweep(grid, solvers="leverage", samples=2, cache=cache, **options))

    for power in (1, 3):
        options = SMALL | {"channels": model(power)}
        assert run(GRID, tmp_path, **options) == run(GRID, None, **options)
    grid = {"objective": {n: own_code("objective", n, "1", [])["objective"] for n in (1, 3)}}
    assert run(grid, tmp_path, **SMALL) == run(grid, tmp_path, **SMALL) == run(grid, None, **SMALL)


def test_the_cache_tells_apart_shapes_codebooks_and_releases(tmp_path, monkeypatch):
    def run(cache, **options):
        return numbers_of(sweep(GRID, solvers="rhc", samples=2, cache=cache, **SMALL, **options))

    values, axes = random_channels(4, 16, 4), "sample,antenna,user"
    cases = [{"channels": each, "axes": axes} for each in (values, values.reshape(2, 16, 8))]
    cases += [{"beam_matrix": random_channels(16, 1024, seed=seed)} for seed in (0, 1)]
    assert [run(tmp_path, **case) for case in cases] == [run(None, **case) for case in cases]
    assert sum(path.stat().st_size for path in tmp_path.glob("*/*")) < 10_000
    monkeypatch.setattr("jbqa_oracle.runner.jobs.build", lambda: "0.4.0+other")
    run(tmp_path, **cases[0])
    assert len(list(tmp_path.iterdir())) == 5


@pytest.mark.posix
def test_a_failed_write_names_its_place_and_leaves_no_draft(tmp_path):
    import resource

    run = functools.partial(sweep, GRID, solvers="rhc", samples=32, **SMALL)
    run()  # so that no kernel has to be written
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError, match=tmp_path.name):
            run(cache=tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.glob("*/*"))


@pytest.mark.parametrize("settings", [{}, {"csi_error_db": -5}])
def test_a_sweep_has_a_datasets_numbers(settings, tmp_path):
    data = labeled(tmp_path / "d.h5", 4, solvers="rhc,search", **SMALL, **settings)
    (point,) = sweep(GRID, solvers="rhc,search", samples=4, seed=0, **SMALL, **settings).points
    for method in data.methods:
        np.testing.assert_array_equal(point.scores[method]["ee"][0], data.column(f"{method}/ee"))


def test_too_many_samples_are_refused_at_once():
    for policies, solvers in ({}, "rhc"), ({"mine": with_bits}, ()):
        with pytest.raises(ValueError, match="Lower samples"):
            sweep(GRID, policies, solvers=solvers, samples=10**12, seed=0)


def test_a_method_changes_no_score(tmp_path):
    returned = []

    def meddling(problem, rng=None):
        for earlier in returned:
            earlier.powers.setflags(write=True)
            earlier.powers[:] = 0
        returned.append(with_bits(problem))
        for array in (problem.beam_noise, problem.gains, problem.config.power_limits):
            array.setflags(write=True)
            array *= 2
        problem.config = problem.config.replace(baseband_power=0)
        return returned[-1]

    data = labeled(tmp_path / "d.h5", 3, solvers="leverage", oversampling=2, **SMALL)
    found = []
    for method in (meddling, lambda problem, rng=None: with_bits(problem)):
        register_solver("own", method)
        given = {"policies": {"a": method, "b": with_bits}, "solvers": "own,leverage", "workers": 1}
        (point,) = sweep(GRID, samples=3, oversampling=2, **given, **SMALL).points
        tables = point.scores, compare(data, **given).results
        found.append([columns["ee"].tolist() for table in tables for columns in table.values()])
    assert found[0] == found[1]


def test_a_method_keeps_to_one_kind_of_allocation(tmp_path):
    def fickle(problem, rng):
        kinds = Allocation([0, 1, 2], [3] * 3, [0] * 4), CombinerAllocation(None, [3] * 16, [0] * 4)
        return kinds[rng.integers(2)]

    register_solver("fickle", fickle)
    with pytest.raises(MethodError, match="same kind of allocation"):
        generate(tmp_path / "d.h5", SystemConfig(**SMALL), 20, solvers="fickle", seed=0)


FILES = {
    "far_goal": "def objective(rates, watts):\n    return rates.sum(-1) / watts ** (NUMBER / 3)",
    "far_rule": "def bits():\n    return NUMBER",
    "far_solvers": """
import functools
import far_rule
from jbqa_env import optimize_power

@functools.lru_cache
def remembered(depth=2):
    return remembered(depth - 1) if depth else NUMBER

def plain(problem, rng):
    return optimize_power(problem, [0, 1, 2], [far_rule.bits()] * 3)

def memoized(problem, rng):
    return optimize_power(problem, [0, 1, 2], [remembered()] * 3)

def lazy(problem, rng):
    from far_rule import bits
    return optimize_power(problem, [0, 1, 2], [bits()] * 3)
""",
}
KINDS = {name: {"solvers": f"far_solvers:{name}"} for name in ("plain", "memoized", "lazy")}
KINDS["objective"] = {"solvers": "leverage", "objective": "far_goal:objective"}


def test_a_cluster_runs_the_present_code_or_names_the_module(tmp_path, monkeypatch):
    import distributed

    def write(folder, number, end=""):
        folder.mkdir(exist_ok=True)
        for name, text in FILES.items():
            (folder / f"{name}.py").write_text(f"{text.replace('NUMBER', str(number))}\n{end}")
            sys.modules.pop(name, None)
        importlib.invalidate_caches()

    def run(kind, scheduler=None):
        return numbers_of(sweep(GRID, samples=2, scheduler=scheduler, **KINDS[kind], **SMALL))

    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    theirs.mkdir()
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(theirs)
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=1, **local) as cluster, cluster.get_client() as client:
        monkeypatch.syspath_prepend(ours)  # The worker does not look there.
        address, workers = cluster.scheduler_address, client.nthreads()
        for number in (1, 3):
            write(theirs, number)
            write(ours, number)
            for kind in KINDS:
                assert run(kind, address) == run(kind), (kind, number)
        for end in ("", "raise SystemExit", "import a_module_that_is_missing"):
            write(theirs, 2, end)
            with pytest.raises(ValueError, match=r"far_(rule|solvers)"):
                run("lazy", address)
            for kind in ("plain", "memoized", "objective"):
                assert run(kind, address) == run(kind)
        assert client.nthreads() == workers
    write(ours, 0)
