"""The process that runs Sionna RT. It reports to its parent in lines: "traced N", "refused WHY"."""

import json
import sys
from pathlib import Path
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
from sionna import rt

from jbqa_env.base.arrays import Array, BoolArray, ComplexArray, FloatArray
from jbqa_env.base.checks import one_of
from jbqa_env.channels.raytrace import LLVM_ADVICE, Survey
from jbqa_env.channels.readers.band import stack_paths

_OLDEST_LLVM = 16
_BATCH_USERS = 50
_MASTS = {"munich": (8.5, 21.0, 27.0)}  # on a roof beside a square


def trace(survey: Survey, out: Path) -> None:
    if "llvm" in mi.variant() and (version := dr.detail.llvm_version()[0]) < _OLDEST_LLVM:
        raise ValueError(f"LLVM {version} is too old. {LLVM_ADVICE}")
    scene = _load_scene(survey)
    bounds = scene.mi_scene.bbox()
    above_center = (*np.array(bounds.center())[:2], bounds.max[2] + 2)
    mast = np.array(survey.position or _MASTS.get(survey.scene, above_center), dtype=float)
    scene.add(rt.Transmitter("base-station", mast.tolist()))

    traced = (_trace_routes if survey.routes else _trace_pool)(scene, mast, survey)
    if not traced["channels"].any():
        raise ValueError("No ray reached a user. Move the base station with Survey.position.")
    contents: dict[str, Any] = {**traced, "survey": json.dumps(vars(survey))}
    np.savez_compressed(out, **contents)


def _trace_pool(scene: Any, mast: FloatArray, survey: Survey) -> dict[str, Array]:
    stream, channels, tables = np.random.default_rng(survey.seed), [], []
    positions = _outdoor_positions(scene, mast, survey, survey.users, stream)
    for first in range(0, survey.users, _BATCH_USERS):
        paths = _find_paths(scene, positions[first : first + _BATCH_USERS], survey)
        channels.append(_at_the_carrier(paths))
        tables.append(_tabulate(paths, survey))
        print("traced", len(channels[-1]), flush=True)
    return {
        "channels": np.concatenate(channels),
        "positions": positions,
        "paths": stack_paths(tables),
    }


def _trace_routes(scene: Any, mast: FloatArray, survey: Survey) -> dict[str, Array]:
    """Every frame is traced. A Doppler shift alone would be a radian off within a meter."""
    positions, routes = _routes(scene, mast, survey), []
    for route in positions:
        legs = (route[first : first + _BATCH_USERS] for first in range(0, len(route), _BATCH_USERS))
        routes.append(np.concatenate([_trace_users(scene, leg, survey) for leg in legs]))
        print("traced 1", flush=True)
    return {"channels": np.stack(routes, axis=1), "positions": positions.swapaxes(0, 1)}


def _routes(scene: Any, mast: FloatArray, survey: Survey) -> FloatArray:
    """[routes, frames, 3]: straight, under open sky throughout, and reached by rays halfway."""
    stream, kept = np.random.default_rng(survey.seed), []
    offsets = (np.arange(survey.frames) - survey.frames // 2)[:, None] * survey.stride
    for _ in range(20 + survey.routes):
        middles = _outdoor_positions(scene, mast, survey, _BATCH_USERS, stream)
        angles = stream.uniform(0, 2 * np.pi, len(middles))
        headings = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
        routes = middles[:, None] + offsets * headings[:, None]
        is_open = _is_open(scene, routes.reshape(-1, 3)).reshape(len(routes), -1).all(axis=1)
        if is_open.any():
            kept += list(routes[is_open][_trace_users(scene, middles[is_open], survey).any(axis=1)])
        if len(kept) >= survey.routes:
            return np.array(kept[: survey.routes], np.float32)
    raise ValueError(
        f"Only {len(kept)} straight routes of {survey.frames * survey.stride:g} m were found in "
        "the open and within reach of rays. Lower Survey.frames, or change Survey.position or "
        "Survey.radius."
    )


def _is_open(scene: Any, points: FloatArray) -> BoolArray:
    upward = mi.Ray3f(mi.Point3f(points.T.astype(np.float32)), mi.Vector3f(0, 0, 1))
    return ~np.array(scene.mi_scene.ray_test(upward), dtype=bool)


def _load_scene(survey: Survey) -> Any:
    built_in = {k: v for k, v in vars(rt.scene).items() if str(v).endswith(".xml")}
    if survey.scene.lower().endswith(".xml"):
        path = survey.scene
    else:
        path = built_in[one_of("scene", survey.scene, [*built_in, "YOUR-SCENE.xml"])]
    try:
        scene = rt.load_scene(path)
        scene.frequency = survey.frequency
    except Exception as error:  # Mitsuba and the XML parser have many ways to refuse a file.
        cause = " ".join(str(error).split())
        raise ValueError(f"Cannot use {survey.scene} at {survey.frequency:g} Hz: {cause}") from None
    element = {"num_rows": 1, "pattern": "iso", "polarization": "V"}
    scene.tx_array = rt.PlanarArray(num_cols=survey.n_antennas, horizontal_spacing=0.5, **element)
    scene.rx_array = rt.PlanarArray(num_cols=1, **element)
    return scene


def _outdoor_positions(
    scene: Any, mast: FloatArray, survey: Survey, count: int, stream: np.random.Generator
) -> FloatArray:
    """Points spread evenly over the disk around the mast, within the scene and under open sky."""
    bounds = scene.mi_scene.bbox()
    low = np.maximum(np.array(bounds.min)[:2], mast[:2] - survey.radius)
    high = np.maximum(low, np.minimum(np.array(bounds.max)[:2], mast[:2] + survey.radius))
    kept = np.empty((0, 3))
    for _ in range(100):
        ground = stream.uniform(low, high, (max(count, 256), 2))
        points = np.column_stack([ground, np.full(len(ground), survey.user_height)])
        is_near = np.linalg.norm(ground - mast[:2], axis=1) <= survey.radius
        kept = np.concatenate([kept, points[_is_open(scene, points) & is_near]])
        if len(kept) >= count:
            return kept[:count].astype(np.float32)
    raise ValueError(
        f"There is no open ground at z={survey.user_height:g} m within {survey.radius:g} m of the "
        "base station. Change Survey.position, Survey.radius or Survey.user_height."
    )


def _trace_users(scene: Any, positions: FloatArray, survey: Survey) -> ComplexArray:
    return _at_the_carrier(_find_paths(scene, positions, survey))


def _find_paths(scene: Any, positions: FloatArray, survey: Survey) -> Any:
    for name in list(scene.receivers):
        scene.remove(name)
    for index, position in enumerate(positions):
        scene.add(rt.Receiver(f"user-{index}", position.tolist()))
    solver = rt.PathSolver(deterministic=True)
    return solver(scene, max_depth=survey.depth, samples_per_src=survey.rays, seed=survey.seed)


def _tabulate(paths: Any, survey: Survey) -> FloatArray:
    """[users, paths, 4] as `readers.band.surveyed` takes it, at the array's first antenna."""
    gains, delays = paths.cir(normalize_delays=False, out_type="numpy")
    gains = gains[:, 0, 0, 0, :, 0]
    sines = (np.sin(paths.theta_t.numpy()) * np.sin(paths.phi_t.numpy()))[:, 0]
    delays = delays[:, 0] + (survey.n_antennas - 1) * sines / (4 * survey.frequency)
    table = np.stack([delays, sines, gains.real, gains.imag], axis=-1)
    return np.where(gains[..., None] != 0, table, 0).astype(np.float32)


def _at_the_carrier(paths: Any) -> ComplexArray:
    """[users, antennas]. By reciprocity it is the uplink too, unconjugated."""
    response = paths.cfr(
        frequencies=mi.Float([0.0]),
        normalize_delays=False,
        normalize=False,
        out_type="numpy",
    )
    return np.asarray(response[:, 0, 0, :, 0, 0], np.complex64)


if __name__ == "__main__":
    try:
        trace(Survey(**json.loads(sys.argv[1])), Path(sys.argv[2]))
    except ValueError as refusal:
        sys.exit(f"refused {refusal}")
