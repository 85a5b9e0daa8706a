import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from jbqa_env import SystemConfig, read_channels
from jbqa_env.channels.raytrace import Survey, raytrace

LIBRARIES = {
    version: next(Path("/usr/lib").glob(f"*/libLLVM-{version}.so*"), None) for version in (15, 19)
}


def use_llvm(monkeypatch, version):
    if LIBRARIES[version] is None:
        pytest.skip(f"needs Debian's libllvm{version}")
    monkeypatch.setenv("DRJIT_LIBLLVM_PATH", str(LIBRARIES[version]))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")


def test_line_of_sight_follows_friis_and_the_array_response(tmp_path, monkeypatch):
    use_llvm(monkeypatch, 19)
    mast = np.array([0.0, 0.0, 40.0])
    survey = Survey("simple_street_canyon", 50, 8, position=tuple(mast), rays=1000, depth=0)
    raytrace(tmp_path / "pool.npz", survey)
    (pool,) = read_channels(tmp_path / "pool.npz")
    seen = pool.any(axis=0)
    offsets = np.load(tmp_path / "pool.npz")["positions"][seen] - mast
    distances = np.linalg.norm(offsets, axis=1)
    assert seen.sum() >= 5
    np.testing.assert_allclose(
        np.abs(pool[0, seen]), 299792458 / 28e9 / (4 * np.pi * distances), rtol=1e-3
    )
    steps = np.exp(1j * np.pi * offsets[:, 1] / distances)
    np.testing.assert_allclose(pool[1, seen] / pool[0, seen], steps, atol=1e-2)

    # Over a band, each antenna has the phase of its own distance: a delay, and a squint.
    config = SystemConfig(n_subcarriers=3)
    (band,) = read_channels(tmp_path / "pool.npz", config=config)[..., seen]
    lengths = distances - np.outer(np.arange(8) - 3.5, offsets[:, 1] / distances) * 0.299792458 / 56
    turns = config.subcarrier_offsets[:, None, None] * lengths / 299792458
    np.testing.assert_allclose(band / pool[:, seen], np.exp(-2j * np.pi * turns), atol=5e-3)


def test_an_unknown_or_broken_scene_is_named(tmp_path, monkeypatch):
    use_llvm(monkeypatch, 19)
    (tmp_path / "mine.xml").write_text("<scene")
    for scene, message in (
        ("munch", "Did you mean 'munich'"),
        (str(tmp_path / "mine.xml"), "Cannot use"),
    ):
        with pytest.raises(ValueError, match=message):
            raytrace(tmp_path / "pool.npz", Survey(scene))
    assert [path.name for path in tmp_path.iterdir()] == ["mine.xml"]


def test_an_old_llvm_gives_a_message(tmp_path, monkeypatch):
    use_llvm(monkeypatch, 15)
    with pytest.raises((ValueError, OSError), match="libllvm19"):
        raytrace(tmp_path / "pool.npz", Survey("box", users=2, rays=10))
    assert not list(tmp_path.iterdir())


def test_routes_move_and_turn_their_phases_with_the_distance(tmp_path, monkeypatch):
    use_llvm(monkeypatch, 19)
    mast, walks = np.array([0.0, 0.0, 40.0]), {"routes": 3, "frames": 12, "stride": 0.2}
    survey = Survey("simple_street_canyon", 600, 8, 28e9, tuple(mast), rays=1000, depth=0, **walks)
    raytrace(tmp_path / "routes.npz", survey)
    frames = read_channels(tmp_path / "routes.npz")
    positions = np.load(tmp_path / "routes.npz")["positions"]
    np.testing.assert_allclose(np.linalg.norm(np.diff(positions, axis=0), axis=2), 0.2, rtol=1e-3)
    turns = np.linalg.norm(positions - mast, axis=2) * 28 / 0.299792458
    seen, center = frames.any(axis=1).all(axis=0), frames[:, 3] * frames[:, 4]
    assert frames.shape == (12, 8, 3) and seen.any()
    np.testing.assert_allclose(np.angle(center * np.exp(4j * np.pi * turns))[:, seen], 0, atol=0.1)


def test_each_sionna_is_used_without_the_other(tmp_path):
    """As with sionna-rt's `__init__` where Dr.Jit dies, and with no `rt` beside `phy`."""
    (tmp_path / "sionna" / "phy").mkdir(parents=True)
    (tmp_path / "sionna" / "__init__.py").write_text("import os; os.abort()")
    (tmp_path / "sionna" / "phy" / "__init__.py").write_text("")
    code = (
        "from jbqa_env.base.extras import require_alone; require_alone('sionna', 'phy', ''); "
        "from jbqa_env.channels.raytrace import Survey, raytrace; raytrace('p.npz', Survey())"
    )
    ended = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert ended.stderr.strip().endswith(b'pip install ".[raytrace]"')
