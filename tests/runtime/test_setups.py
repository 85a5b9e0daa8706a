"""Damaged and read-only compile caches, and CPU quotas."""

import errno
import importlib.util
import os

import pytest
from numba.core import caching

from jbqa_env.runtime import cores
from jbqa_env.runtime.threads import count_workers


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Imports a small kernel anew, runs it, and tells whether it came from a cache."""
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    source = tmp_path / "small.py"
    source.write_text(
        "from jbqa_env.runtime.compiler import kernel\n@kernel\ndef twice(x):\n return 2 * x\n"
    )

    def run():
        spec = importlib.util.spec_from_file_location("small", source)
        monkeypatch.setitem(
            importlib.sys.modules, "small", module := importlib.util.module_from_spec(spec)
        )
        spec.loader.exec_module(module)
        assert module.twice(4) == 8
        return bool(module.twice.stats.cache_hits)

    return run


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_cache_that_is_cut_short_heals(fresh_kernel, tmp_path, suffix, kept):
    assert not fresh_kernel()
    (path,) = tmp_path.rglob(f"*.{suffix}")
    os.truncate(path, int(kept * path.stat().st_size))
    assert [fresh_kernel(), fresh_kernel()] == [False, True]


def refuse(*_):
    raise OSError(errno.EROFS, "Read-only file system")


def test_a_cache_that_cannot_be_written_is_done_without(fresh_kernel, monkeypatch):
    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", refuse)
    assert [fresh_kernel(), fresh_kernel()] == [False, False]


def test_a_warm_cache_in_a_read_only_install_is_used(fresh_kernel, monkeypatch):
    assert not fresh_kernel()
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert fresh_kernel()


@pytest.mark.parametrize(
    ("groups", "files", "quota"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/job/step", {"job/cpu.max": "100000 100000", "job/step/cpu.max": "max 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, float("inf")),
        (
            "3:cpu,cpuacct:/docker/a",
            {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"},
            0.5,
        ),
        (
            "3:cpu:/",
            {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"},
            float("inf"),
        ),
    ],
)
def test_threads_follow_a_cgroups_quota(tmp_path, monkeypatch, groups, files, quota):
    contents = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (contents | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert cores.cgroup_quota(tmp_path) == quota
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64))
    monkeypatch.setattr(cores, "cgroup_quota", lambda: quota)
    assert count_workers(None) == {0.5: 1, 1: 1, 1.5: 2}.get(quota, 64)
