"""Whatever happens on the way, a dataset comes out the same."""

import json
import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

from jbqa_datasets import generate, open_dataset
from jbqa_datasets.checkpoint import Checkpoint
from jbqa_datasets.unfinished import only_writer
from jbqa_env import Allocation, open_source
from support import JBQA, SMALL, SMALL_FLAGS, UNEQUAL, running, wait_until

ROWS = 1500
SOURCE = open_source(**SMALL, snr_range=(-10, 20))
FLAGS = [
    "--seed=0",
    "--samples",
    str(ROWS),
    "--solvers",
    "search,rhc",
    "--snr-range",
    "-10",
    "20",
    *SMALL_FLAGS,
]


def make(path, rows=ROWS, **options):
    return generate(path, SOURCE, rows, **{"solvers": "search,rhc", "seed": 0} | options)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return make(tmp_path_factory.mktemp("data") / "unbroken.h5", workers=1)


def assert_same(path, unbroken):
    data = open_dataset(path)
    for name in unbroken.columns:
        np.testing.assert_array_equal(data.column(name), unbroken.column(name, slice(len(data))))
    assert not path.with_suffix(".h5.parts").exists()


def parts(path):
    return list(path.with_suffix(".h5.parts").glob("rows-*"))


def test_rows_ignore_workers_and_length(tmp_path, unbroken):
    make(tmp_path / "d.h5", 65, workers=2)
    assert_same(tmp_path / "d.h5", unbroken)
    assert len(np.unique(unbroken.column("channel")[:, 0, 0])) == ROWS


@pytest.mark.posix
@pytest.mark.parametrize("how", ["SIGINT", "SIGKILL"])
def test_resuming_after_a_signal(tmp_path, unbroken, how):
    path = tmp_path / "d.h5"
    with running([*JBQA, "generate", path, *FLAGS], stderr=subprocess.PIPE, text=True) as writer:
        wait_until(lambda: parts(path))
        writer.send_signal(signal.SIGSTOP)
        with pytest.raises(ValueError, match="Another process is writing"):
            make(path)
        writer.send_signal(getattr(signal, how))
        writer.send_signal(signal.SIGCONT)
        assert "Traceback" not in writer.communicate()[1]
    kept = {part: part.stat().st_mtime_ns for part in parts(path)}
    with pytest.raises(ValueError, match="unfinished"):
        open_dataset(path)
    for change, message in (
        ({"seed": 1}, "seed=0, not 1"),
        ({"solvers": "rhc"}, "solvers="),
        ({"rows": 9}, "rows="),
    ):
        with pytest.raises(ValueError, match=message):
            make(path, **change)

    def parts_are_reused(_):
        assert all(part.stat().st_mtime_ns == stamp for part, stamp in kept.items())

    make(path, progress=parts_are_reused)
    assert_same(path, unbroken)


@pytest.mark.posix
@pytest.mark.parametrize("room", [20_000, 300_000], ids=["in a part", "in the assembly"])
def test_resuming_after_a_full_disk(tmp_path, unbroken, room):
    import resource

    path = tmp_path / "d.h5"
    result = subprocess.run(
        [*JBQA, "generate", path, *FLAGS],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
        capture_output=True,
        text=True,
    )
    assert result.returncode == 2 and "disk is full" in result.stderr and not path.exists()
    assert bool(parts(path)) == (room > 20_000)
    make(path)
    assert_same(path, unbroken)


def test_resuming_when_only_the_cleanup_was_missed(tmp_path, unbroken, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "remove", lambda self: None)
        make(tmp_path / "d.h5", 10)
    make(tmp_path / "d.h5", 10)
    assert_same(tmp_path / "d.h5", unbroken)


def test_refusals_lose_nothing_and_leave_nothing(tmp_path):
    (tmp_path / "mine.h5").write_text("precious")
    with pytest.raises(ValueError, match="already exists"):
        make(tmp_path / "mine.h5")
    with pytest.raises(ValueError, match="effort must be"):
        make(tmp_path / "d.h5", solvers={"search": {"effort": -1}})
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [
        ("mine.h5", "precious")
    ]


def test_a_dask_cluster_that_loses_a_worker(tmp_path, unbroken):
    from distributed import Client

    dask, note = [sys.executable, "-m", "dask"], tmp_path / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with running([*dask, "scheduler", *local, "--port", "0", "--scheduler-file", note]):
        wait_until(lambda: note.exists() and note.read_text().strip().endswith("}"))
        address = json.loads(note.read_text())["address"]
        worker = [*dask, "worker", address, *local, "--nthreads", "1", "--no-nanny"]
        with running(worker) as doomed, running(worker), Client(address) as observer:
            observer.wait_for_workers(2, timeout=120)
            finished = []

            def kill_one_midway(rows):
                finished.append(rows)
                if len(finished) == 6:
                    doomed.kill()

            make(tmp_path / "d.h5", scheduler=address, progress=kill_one_midway)
            assert doomed.wait() == -signal.SIGKILL
    assert_same(tmp_path / "d.h5", unbroken)


def test_a_writer_on_another_host_is_respected_until_its_lease_has_run_out(tmp_path, unbroken):
    path, lease = tmp_path / "d.h5", tmp_path / "d.h5.parts" / "lease"
    with only_writer(lease.parent, "writing"):
        theirs = lease.read_text().replace(socket.gethostname(), "elsewhere")
    lease.write_text(theirs)
    with pytest.raises(ValueError, match="Another process is writing"):
        make(path, 10)
    os.utime(lease, (time.time() - 16,) * 2)
    make(path, 10)
    assert_same(path, unbroken)


def test_a_killed_writer_is_followed_at_once_and_leaves_nothing(tmp_path, unbroken):
    path = tmp_path / "d.h5"
    with running([*JBQA, "generate", path, *FLAGS], stderr=subprocess.DEVNULL):
        wait_until(lambda: parts(path))
    make(path).close()
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(ValueError, match="already exists"):
        make(path)
    assert_same(path, unbroken)


def test_a_writer_that_was_taken_over_stops(tmp_path):
    def take_over(_):
        (tmp_path / "d.h5.parts" / "lease").unlink()
        time.sleep(2)  # Two heartbeats pass.

    with pytest.raises(ValueError, match="Another process is writing"):
        make(tmp_path / "d.h5", progress=take_over)
    assert len(parts(tmp_path / "d.h5")) == 1


def test_parts_grow_while_they_are_quick_and_any_of_them_may_be_lost(tmp_path, monkeypatch):
    monkeypatch.setattr("jbqa_env.runtime.cores._SHORT_SECONDS", np.inf)
    path, sizes = tmp_path / "d.h5", []

    def interrupt(rows):
        sizes.append(rows)
        if len(sizes) == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        make(path, solvers="rhc", progress=interrupt, workers=1)
    assert sizes == [64, 128, 256, 512]
    sorted(parts(path))[1].unlink()
    make(path, solvers="rhc", progress=sizes.append)
    assert sum(sizes[4:]) == ROWS

    monkeypatch.setattr("jbqa_env.runtime.cores._SHORT_SECONDS", 0)
    assert_same(path, make(tmp_path / "slow.h5", solvers="rhc", progress=sizes.append))
    assert sizes[-3:] == [64, 64, ROWS % 64]


def test_errors_name_what_the_user_can_change(tmp_path):
    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        generate(
            tmp_path / "d.h5", open_source(**UNEQUAL), 99, solvers="rhc", progress=interrupt, seed=0
        )
    for change, message in (
        (SMALL, "avg_bits=3.4, not 3"),
        (UNEQUAL | {"n_user_antennas": 2}, "n_user_antennas=1, not 2"),
    ):
        with pytest.raises(ValueError, match=message):
            generate(tmp_path / "d.h5", open_source(**change), 99, solvers="rhc", seed=0)
    with pytest.raises(ValueError, match="Leave out start"):
        make(tmp_path / "e.h5", solvers={"search": {"start": Allocation([0], [1], [0])}})
