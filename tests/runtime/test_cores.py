"""Work that goes on in processes gives what threads give, and leaves nothing running."""

import os
import subprocess
import sys
import time

import h5py
import numpy as np
import psutil
import pytest

import jbqa
from jbqa_env.runtime import cores
from jbqa_env.runtime.cores import Cores, Work
from jbqa_env.runtime.seeding import distinct_choices, row_uniforms
from support import SMALL


@pytest.fixture
def handed_over(monkeypatch):
    """Every job is long. This lists the jobs that have gone to processes."""
    jobs, original = [], Cores._in_processes
    monkeypatch.setattr(cores, "_LONG_SECONDS", 0)
    monkeypatch.setattr(cores, "count_workers", lambda workers: workers or 2)
    monkeypatch.setattr(Cores, "_in_processes", lambda *a: jobs.append(a[1]) or original(*a))
    return jobs


def test_labels_checks_and_solutions_are_those_of_threads(workdir, handed_over):
    source = jbqa.open_source(**SMALL, snr_range=(0, 20))
    options = {"solvers": "search,rhc", "seed": 1, "alternatives": 2}
    one, two = (jbqa.generate(f"{n}.h5", source, 250, workers=n, **options) for n in (1, 2))
    assert len(handed_over) == 1 and one.path.read_bytes() == two.path.read_bytes()
    solutions = jbqa.solve_many(one.problems(), "search", 1, workers=2)
    assert [each.ee for each in solutions] == one["search/ee"].tolist() and len(handed_over) == 2
    two.close()
    with h5py.File("2.h5", "r+") as file:
        file["search/ee"][249], file["rhc/bits"][230, 0], file["channel"][7] = 1, 99, 0
    assert [fault.row for fault in jbqa.verify("2.h5")] == [7, 230, 249] and len(handed_over) == 3


def test_a_users_code_stays_in_this_process(workdir, handed_over):
    config, seen = jbqa.SystemConfig(**SMALL), []
    jbqa.register_solver("own", lambda problem, rng: seen.append(0) or ([0, 1, 2], [1] * 3))
    jbqa.generate("a.h5", config, 250, solvers="own,mmsqe-ba", workers=2)
    own_goal = config.replace(objective=lambda rates, watts: rates.sum(axis=-1) / watts)
    jbqa.generate("b.h5", own_goal, 250, solvers="mmsqe-ba", workers=2)
    assert len(seen) == 250 and not handed_over


def test_compiled_blocks_run_side_by_side_and_in_order():
    kept = []
    work = Work(lambda rows: lambda threads: threads, 2, 4, "compiled", lambda r, _: kept.extend(r))
    with Cores(3) as three:
        blocks, threads = zip(*three.map(work, [range(9), range(20, 40)]), strict=True)
    assert [row for rows in blocks for row in rows] == sorted(kept) == [*range(9), *range(20, 40)]
    assert threads[:4] == (3, 1, 1, 1)


def test_a_slow_block_holds_up_no_other(tmp_path, handed_over):
    def outlasts_the_last(threads):
        return any((tmp_path / "39").exists() or time.sleep(0.1) for _ in range(300))

    def keep(rows, result):
        (tmp_path / str(rows.start)).touch()

    work = Work(lambda rows: outlasts_the_last if 2 in rows else bool, 1, 1, "portable", keep)
    with Cores(2) as two:
        assert list(two.map(work, [range(40)])) == [(range(n, n + 1), True) for n in range(40)]


def test_a_worker_that_dies(handed_over):
    work = Work(lambda rows: abs if rows.start < 2 else os._exit, 1, 1, "portable")
    with pytest.raises(ChildProcessError, match="has died"), Cores(2) as two:
        list(two.map(work, [range(5)]))


@pytest.mark.posix
def test_workers_do_not_outlive_a_killed_parent():
    script = """
import time
from jbqa_env.runtime import cores
cores._LONG_SECONDS = 0
work = cores.Work(lambda rows: abs if rows.start < 3 else time.sleep, 1, 1, "portable")
for rows, _ in cores.Cores(2).map(work, [range(999)]):
    print(rows.start, flush=True)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as parent:
        assert [int(parent.stdout.readline()) for _ in range(3)] == [0, 1, 2]
        children = psutil.Process(parent.pid).children()
        parent.kill()
        parent.communicate(timeout=30)  # The pipe closes once all that hold it have ended.
    assert len(children) >= 2


@pytest.mark.parametrize("seed", [0, 5, 2**32, 2**53, 2**150 + 3])
def test_compiled_streams_are_numpys(seed):
    rows, hashes = range(2**31, 2**31 + 3), [2**32, 2**64 - 1, 0x123456789ABCDEF]
    streams = [np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(i,))) for i in rows]
    np.testing.assert_array_equal(row_uniforms(seed, rows, 9), [s.random(9) for s in streams])
    for sizes in ((12, 8), (5, 5), (1, 1), (1024, 256)):
        expected = [np.random.default_rng([h, seed]).choice(*sizes, replace=False) for h in hashes]
        chosen = distinct_choices(np.array(hashes, np.uint64), seed, *sizes)
        np.testing.assert_array_equal(chosen, expected)
