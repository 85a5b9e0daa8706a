"""The suite: its frozen tasks, its results, and the files that others bring."""

import json
import zipfile

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from benchmarks import leaderboard
from jbqa_agents import TASKS, Task, check_result, export_task, load_policy, load_task, run_suite
from jbqa_env import evaluate, open_source, optimize_power
from jbqa_oracle import MethodError
from jbqa_studies.suite.ranking import ranking
from jbqa_studies.suite.tasks import REFERENCES
from support import textbook_rates

DIGESTS = {
    "paper-v1": "de9185844ba90040",
    "low-snr-v1": "a3b764ae076cfe10",
    "all-beams-v1": "dad4677a3e4d6aec",
    "sleep-v1": "1622497299ea85d1",
    "fair-v1": "05044c4316900ced",
    "admission-v1": "429dd50d24e955bf",
    "estimate-v1": "e61a370ce5814fc4",
    "wideband-v1": "3090c8752b72e92e",
    "munich-v1": "ae1400271af09dfd",
    "large-v1": "74ffc6bb61b804d4",
    "proven-v1": "7cb7b715610a2679",
    "tracking-v1": "b6274cdb64eef1fb",
    "switching-v1": "978a50ce17b93019",
    "traffic-v1": "64006f3590fd1891",
    "heavy-traffic-v1": "003ae43a07673c1b",
}
ONE = "proven-v1"


def strongest(problem):
    count = problem.config.n_chains
    return optimize_power(problem, range(count), [3] * count)


def rewritten(source, target, change):
    with np.load(source) as file:
        arrays = dict(file)
    facts = json.loads(arrays["facts"].item())
    change(arrays, facts)
    np.savez(target, **arrays | {"facts": json.dumps(facts)})
    return target


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("suite") / "mine.npz"
    run_suite(strongest, [ONE], name="Mine").save(path)
    return path


def test_no_task_has_changed():
    """Loading checks that the problems still give the references their values."""
    assert {name: load_task(name).digest for name in TASKS} == DIGESTS
    assert sum(path.stat().st_size for path in REFERENCES.iterdir()) < 3e6


def test_a_task_with_other_problems_refuses_to_run(monkeypatch):
    monkeypatch.setattr(Task, "stream", lambda self, row: np.random.default_rng(row))
    with pytest.raises(ValueError, match="proven-v1, row 0: the reference does not give"):
        Task(ONE).check()


@pytest.mark.parametrize("name", ["paper-v1", "munich-v1", "large-v1", ONE])
def test_references_by_the_textbook(name):
    task = load_task(name)
    for problem, allocation, value in zip(
        task.problems(range(8)), task.allocations(), task.reference, strict=False
    ):
        beams, bits, powers = (
            problem.beams[:, allocation.codewords],
            allocation.bits,
            allocation.powers,
        )
        watts = 0.2 + (0.065 + 9e-3 * 2.0 ** (bits + 1)).sum() + powers.sum()
        assert textbook_rates(problem, beams, bits, powers).sum() / watts == pytest.approx(
            value, 1e-7
        )


def test_bounds_hold_and_are_close():
    task = load_task(ONE)
    assert (task.reference <= task.bound).all() and (task.reference / task.bound).mean() > 0.99
    assert load_task("paper-v1").bound is None
    gaps = (task := load_task("low-snr-v1")).bound / task.reference - 1
    assert gaps.min() > 0 and np.mean(gaps <= 0.01) >= 0.95


def test_no_seed_draws_a_tasks_problem():
    task = load_task("paper-v1")
    assert type(task.stream(0).bit_generator) is not type(np.random.default_rng(0).bit_generator)
    theirs = {p.channel[0, 0] for seed in range(4) for p in open_source().problems(64, seed)}
    assert not theirs & {problem.channel[0, 0] for problem in task.problems()}


def test_a_result_is_the_score_of_a_loop_and_survives_its_file(saved):
    task, result = load_task(ONE), check_result(saved)
    shares = [evaluate(p, strongest(p)).objective for p in task.problems()] / task.reference
    (line,) = result.summary()
    assert (result.name, line["task"], line["records"], line["comparable"]) == (
        "Mine",
        ONE,
        0,
        True,
    )
    assert (
        line["share"] == pytest.approx(shares.mean(), 1e-6)
        and line["share_of_bound"] < line["share"]
    )
    assert line["share_ci95"] == pytest.approx(1.998341 * shares.std(ddof=1) / 8, 1e-4)
    assert line["yardsticks"] == line["seconds"] / result.facts["yardstick"]


def test_a_better_decision_is_a_record():
    task, result = Task(ONE), run_suite("search", ONE, quick=True)
    task._stored["objective"][1] *= 0.9
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jbqa_studies.suite.results.load_task", lambda name: task)
        assert result.summary()[0]["records"] == 1 and result.shares(ONE)[0, 1] > 1.05


def test_what_a_method_cannot_do_is_listed_and_has_no_mean(tmp_path, caplog):
    def eight_chains(problem):
        return optimize_power(problem, range(8), [3] * 8)

    result = run_suite(eight_chains, quick=True)
    assert result.not_run.keys() == {"large-v1", ONE, *(n for n in TASKS if TASKS[n].tracks)}
    assert not result.comparable and "Not run on large-v1" in caplog.text
    result.save(tmp_path / "a.npz")
    assert check_result(tmp_path / "a.npz").summary() == result.summary()
    (name,), columns = ranking([result], ["paper-v1", "large-v1"])
    assert "not comparable" in name and dict(columns)["mean"] == ["none"]
    assert dict(columns)["large-v1"] == ["not run"]
    with pytest.raises(MethodError, match="on sample 0 of large-v1"):
        run_suite(eight_chains, "large-v1")
    assert "another kind" in run_suite("fdc", ONE).not_run[ONE]
    assert "episodes" in run_suite("hold", ONE).not_run[ONE]
    with pytest.raises(ValueError, match="Did you mean 'paper-v1'"):
        run_suite("rhc", "paper")


def test_training_seeds_and_trackers(tmp_path):
    result = run_suite([load_policy(), "pretrained-2"], ONE, quick=True, best_of=2)
    assert result.shares(ONE).shape == (2, 4) and result.summary()[0]["share"] > 0.95
    tracked = run_suite("hold", "switching-v1", quick=True)
    tracked.save(tmp_path / "a.npz")
    assert check_result(tmp_path / "a.npz").summary() == tracked.summary()
    assert 0.5 < tracked.summary()[0]["share"] < 0.9


def test_a_method_cannot_change_the_task():
    def vandal(problem):
        allocation = strongest(problem)
        problem.gains = 10 * problem.gains
        return allocation

    one, other = (run_suite(each, ONE, quick=True).shares(ONE) for each in (vandal, strongest))
    assert (one == other).all()


def test_a_run_resumes_only_under_a_version(tmp_path, caplog):
    calls = []

    def counted(problem):
        calls.append(1)
        return strongest(problem)

    def interrupt(done, total):
        if done >= 16:
            raise KeyboardInterrupt

    for version, expected in ((None, 16 + 64), ("1", 64 + 8)):  # Eight are timed again.
        counted.version = version
        calls.clear()
        with pytest.raises(KeyboardInterrupt):
            run_suite(counted, ONE, cache=tmp_path, progress=interrupt)
        result = run_suite(counted, ONE, cache=tmp_path)
        assert len(calls) == expected and result.comparable
    assert "state a version" in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a, f: a[f"{ONE}/0/bits"].__setitem__(5, 8), f"{ONE}, row 5: bits sum to 32"),
        (lambda a, f: a[f"{ONE}/0/powers"].__setitem__(7, np.nan), f"{ONE}, row 7: powers must"),
        (
            lambda a, f: a.update({f"{ONE}/0/bits": a[f"{ONE}/0/bits"][:60]}),
            f"{ONE}, row 60: bits lacks",
        ),
        (lambda a, f: a.pop(f"{ONE}/0/powers"), f"{ONE}, row 0: powers lacks"),
        (lambda a, f: f["tasks"][ONE].update(digest="0"), f"another version of {ONE}"),
        (lambda a, f: f["tasks"].update({"proven-v2": {}}), "Unknown task in b.npz: 'proven-v2'"),
        (lambda a, f: f.pop("name"), "is damaged"),
        (lambda a, f: f.update(format_version=3), "Upgrade"),
        (lambda a, f: a.update(code=np.array([print], object)), "cannot be read"),
    ],
)
def test_a_faulty_result_is_refused(saved, tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        check_result(rewritten(saved, tmp_path / "b.npz", change))


def test_an_absurd_size_is_refused_before_it_is_unpacked(saved, tmp_path):
    (path := tmp_path / "b.npz").write_bytes(saved.read_bytes())
    with zipfile.ZipFile(path, "a") as archive, archive.open("huge.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (10**11,)}
        )
    with pytest.raises(ValueError, match="would unpack to 800,000 MB"):
        check_result(path)


def test_decisions_from_matlab(saved, tmp_path):
    export_task(ONE, tmp_path / "task.mat")
    given, path = loadmat(tmp_path / "task.mat"), tmp_path / "mine.mat"
    beams = np.exp(2j * np.pi * np.outer(range(32), given["codebook"][3] - 1) / 32) / 32**0.5
    gains = beams.conj().T @ given["H"][3] * (given["max_power"] / given["noise_power"][3]) ** 0.5
    assert gains == pytest.approx(given["gains"][3])

    share = check_result(saved).summary()[0]["share"]
    ours = {"codewords": np.tile([1.0, 2, 3, 4], (64, 1)), "bits": np.full((64, 4), 3.0)}
    savemat(path, ours | {name: given[name] for name in ("task_id", "index_base")})
    assert check_result(path).summary()[0]["share"] == pytest.approx(share, 1e-6)
    with pytest.raises(ValueError, match="task_id of another task"):
        check_result(path, "paper-v1")
    savemat(path, ours)
    with pytest.raises(ValueError, match="does not say its task"):
        check_result(path)
    with pytest.raises(ValueError, match="may count from 0 or from 1"):
        check_result(path, ONE)
    assert check_result(path, ONE, 1).summary()[0]["share"] == pytest.approx(share, 1e-6)
    np.savez(
        path := tmp_path / "mine.npz",
        codewords=ours["codewords"].astype(int) - 1,
        bits=ours["bits"],
    )
    assert check_result(path, ONE).summary()[0]["share"] == pytest.approx(share, 1e-6)
    with pytest.raises(ValueError, match=f"{ONE}, row 1: codewords that count from 1"):
        check_result(path, ONE, 1)


def test_an_export_has_the_estimate_and_not_the_truth(tmp_path):
    export_task("estimate-v1", tmp_path / "task.mat")
    (known,), problem = (
        load_task("estimate-v1").problems(range(1)),
        load_task("estimate-v1").true_problems[0],
    )
    assert (known.channel == problem.estimate).all() and (known.true_gains == problem.gains).all()
    assert (loadmat(tmp_path / "task.mat")["H"][0] == problem.estimate).all()
    error = np.mean(abs(problem.estimate - problem.channel) ** 2, axis=0)
    assert np.mean(error / np.mean(abs(problem.channel) ** 2, axis=0)) == pytest.approx(
        10**-0.5, 0.1
    )


def test_the_commands(jbqa, workdir):
    (workdir / "own_rule.py").write_text(
        "from jbqa_env import optimize_power\n"
        "def rule(problem): return optimize_power(problem, range(4), [3] * 4)\n"
        "def solver(problem, rng, bits=1): return optimize_power(problem, range(4), [bits] * 4)\n"
    )
    assert all(name in jbqa("suite list") for name in TASKS)
    printed = jbqa(f"suite run own_rule:rule --task {ONE} --out a.npz --name A")
    jbqa(f"suite run own_rule:solver --option bits=3 --task {ONE} --out b.npz")
    assert printed.startswith(jbqa("suite check a.npz")) and not list(workdir.glob("*.parts"))
    assert (
        check_result("a.npz").summary()[0]["share"] == check_result("b.npz").summary()[0]["share"]
    )
    assert "| A | none | not run" in jbqa("suite table . --markdown")
    assert max(map(len, (printed + jbqa("suite table a.npz b.npz")).splitlines())) <= 80
    assert "not comparable" in jbqa(f"suite run rhc --task {ONE} --quick")
    assert "already exists" in jbqa("suite run rhc --out a.npz", status=2)
    assert "episodes" in jbqa("suite export tracking-v1", status=2)


def test_the_leaderboard_is_made_of_checked_results():
    results = leaderboard.checked_results()
    assert {result.name for result in results} >= leaderboard.ENTRIES.keys()
    for result in results:
        assert result.comparable
        if result.name in leaderboard.ENTRIES:
            assert max(line["share"] or 0 for line in result.summary()) < 1.0005
    for page, tables in leaderboard.tables_of(results).items():
        text = page.read_text("utf-8")
        assert leaderboard.with_tables(text, tables) == text
