"""Whatever happens to the compile cache, results are those of a fresh compile."""

import errno
import importlib
import os
import subprocess
import sys

import numpy as np
import pytest

from jbqa_env.runtime import cache
from jbqa_env.runtime.compiler import Pinned

KERNEL = """
from typing import NamedTuple
import far.constants
from far.callee import shifted
from far.constants import FACTOR, TABLE
from jbqa_env.runtime.compiler import kernel

class Pair(NamedTuple):
    first: int
    second: int

@kernel
def total(values, pair):
    result = pair.first + TABLE[0] + far.constants.BY_ATTRIBUTE
    for value in values:
        result += FACTOR * shifted(value)
    return result
"""
CALLEE = """
from far.constants import SHIFT
from jbqa_env.runtime.compiler import subroutine

@subroutine
def shifted(x):
    return x + SHIFT
"""
CONSTANTS = "import numpy\nFACTOR, SHIFT, BY_ATTRIBUTE, TABLE = 1, 0, 0, numpy.array([0.0])\n"
RUN = (
    "import numpy, sys; from far import small; "
    "print(small.total(numpy.arange(1, 5).astype(sys.argv[1]), small.Pair(0, 7)))"
)


@pytest.fixture
def project(tmp_path, monkeypatch):
    (tmp_path / "far").mkdir()
    for name, text in {
        "far/small": KERNEL,
        "far/callee": CALLEE,
        "far/constants": CONSTANTS,
    }.items():
        (tmp_path / f"{name}.py").write_text(text)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.syspath_prepend(tmp_path)
    return tmp_path


def run(dtype="f8"):
    """Import the kernel anew. Returns its result, and whether its code came from a cache."""
    try:
        small = importlib.import_module("far.small")
        result = Pinned().call(small.total, np.arange(1, 5).astype(dtype), small.Pair(0, 7))
        return result, bool(small.total.stats.cache_hits)
    finally:
        for name in ("far.small", "far", "far.callee", "far.constants"):
            sys.modules.pop(name, None)
        cache._read_module.cache_clear()
        cache._source_digest.cache_clear()


def in_a_process(project, dtype="f8", before=""):
    command = [sys.executable, "-c", f"{before}\n{RUN}", dtype]
    return subprocess.Popen(command, cwd=project, stdout=-1, stderr=-1, text=True)


@pytest.mark.parametrize(
    ("file", "old", "new", "expected"),
    [
        ("far/constants", "1, 0, 0,", "2, 0, 0,", 20),
        ("far/constants", "1, 0, 0,", "1, 1, 0,", 14),
        ("far/constants", "1, 0, 0,", "1, 0, 3,", 13),
        ("far/constants", "[0.0]", "[0.5]", 10.5),
        ("far/callee", "x + SHIFT", "x * SHIFT", 0),
        ("far/small", "first: int\n    second", "second: int\n    first", 17),
    ],
)
def test_an_edit_anywhere_is_compiled(project, file, old, new, expected):
    assert [run(), run()] == [(10, False), (10, True)]
    path = project / f"{file}.py"
    path.write_text(path.read_text().replace(old, new))
    assert [run(), run()] == [(expected, False), (expected, True)]
    assert len(list(project.rglob("*.kernel"))) == 1


@pytest.mark.parametrize("damage", ["empty", "half", "one bit", "another signature's"])
def test_a_damaged_file_is_never_run_and_heals(project, damage):
    run("i8")
    (other,) = project.rglob("*.kernel")
    run()
    (path,) = set(project.rglob("*.kernel")) - {other}
    content = bytearray(path.read_bytes())
    content[2000] ^= 1
    replaced = {"empty": b"", "half": content[:2000], "one bit": content}
    path.write_bytes(replaced.get(damage, other.read_bytes()))
    assert [run(), run()] == [(10, False), (10, True)]


def refuse(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_full_disk_costs_only_time(project, monkeypatch):
    run()
    monkeypatch.setattr("pathlib.Path.replace", refuse)
    assert [run("i8"), run("i8"), run()] == [(10, False), (10, False), (10, True)]
    assert len(list(project.rglob("small.total*"))) == 1


def test_the_users_folder_serves_where_the_sources_cannot(project):
    (project / "far/__pycache__").write_text("not a folder")
    assert [run(), run()] == [(10, False), (10, True)]
    assert list((project / "home").rglob("*.kernel"))


def test_processes_that_race_or_die_leave_nothing_wrong_and_each_tells_once(project):
    dying = "import os, pathlib; pathlib.Path.replace = lambda *_: os._exit(9)"
    racers = [in_a_process(project, *each) for each in (["f8"], ["i8"], ["i8"], ["f4", dying])]
    outputs = [racer.communicate() for racer in racers]
    assert [out for out, _ in outputs] == ["10.0\n"] * 3 + [""]
    assert outputs[0][1].count("JBQA is compiling") == 1 and "keeps the result" in outputs[0][1]
    assert in_a_process(project, "i8").communicate() == ("10.0\n", "")
    assert run("f4") == (10, False)


def test_a_numba_that_has_renamed_things_costs_only_time(project):
    rename = (
        "import numba.core.codegen as c, numba.core.caching as d; del c.JITCodeLibrary, d.Cache"
    )
    assert in_a_process(project, before=rename).communicate()[0] == "10.0\n"


def test_no_typed_pointer_is_needed(tmp_path):
    code = (
        "import numpy as n; from jbqa_env.runtime import streams as s, compiler as c\n"
        "r = n.random.default_rng(0); f = c.kernel(lambda h: s.uniform(h))\n"
        "assert f(s.handles([r])[0]) == n.random.default_rng(0).random()"
    )
    (script := tmp_path / "script.py").write_text(code)
    variables = {"LLVMLITE_ENABLE_IR_LAYER_TYPED_POINTERS": "0", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert subprocess.run([sys.executable, script], env=os.environ | variables).returncode == 0
