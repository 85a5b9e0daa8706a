"""A codebook, [antennas, beams], from a file as people save one."""

import logging
from pathlib import Path

import numpy as np

from jbqa_env.base.arrays import Array
from jbqa_env.base.outputs import PathLike
from jbqa_env.base.spelling import option
from jbqa_env.files.cells import read_grid
from jbqa_env.files.columns import Content, column_values, content_columns, is_plain_index
from jbqa_env.files.formats import list_variables
from jbqa_env.files.long_tables import in_index_order, index_columns
from jbqa_env.files.lookup import find_variable, list_contents, split_key, with_pairs_joined
from jbqa_env.files.text import read_text
from jbqa_env.files.variables import FileError, Variable, check_size, join_parts

logger = logging.getLogger("jbqa")

_AXIS_COLUMNS = {
    "antenna": "((bs|rx|tx)[ _-]?)?(antenna|ant|element|elem)",
    "beam": "beam|code[ _-]?word|cw|col|column|user|ue|ut",
}
# These are indices only where nothing else numbers that axis.
_SECOND_CHOICES = {"antenna": "row", "beam": r"(angle|azimuth|az|theta)([\W_]*(deg|rad)\w*\W?)?"}
_ROUNDING = 0.01  # of numbers that were written with a few digits


def read_matrix(reference: PathLike, setting: str) -> Array:
    """The codebook in "beams.mat", or under a key as in "beams.mat:W"."""
    path, key = split_key(reference)
    variables = list_variables(path, _read_table)
    try:
        if key is None:
            variable = _only_matrix(with_pairs_joined(variables), path, setting)
        else:
            variable = find_variable(key, variables, path.name)
        return _weights(variable, f"{variable.name} in {path.name}" if variable.name else path.name)
    finally:
        for handle in filter(None, (each.handle for each in variables)):
            handle.close()


def check_real_codebook(values: Array, label: str) -> None:
    """Refuse real numbers that may be something else than the beams' weights."""
    if not _is_real_codebook(values):
        raise FileError(
            f"{label} is real, so it may not hold the beams' weights. Give phases in radians as "
            "exp(j·phase), join real and imaginary parts that lie side by side, and store real "
            "weights as complex numbers, such as 1+0i."
        )


def _is_usual_real_codebook(values: Array) -> bool:
    """Whether it is orthonormal, or orthogonal with one magnitude, as a Hadamard matrix is."""
    values = values.astype(float)
    norms, sizes = np.linalg.norm(values, axis=0), np.abs(values[values != 0])
    if len(norms) > len(values) or not (norms.all() and np.isfinite(norms).all()):
        return False
    overlaps = (values / norms).T @ (values / norms) - np.eye(len(norms))
    return np.abs(overlaps).max() < _ROUNDING and (
        _all_near(norms, 1) or _all_near(sizes, sizes[0])
    )


def _only_matrix(variables: list[Variable], path: Path, setting: str) -> Variable:
    """Vectors, such as the beams' angles, give way to a matrix, and reals to complex numbers."""
    distinct = {each.identity or each.name: each for each in variables if each.is_numeric}
    arrays = [each for each in distinct.values() if max(each.shape, default=0) > 1]
    matrices = [each for each in arrays if sum(size > 1 for size in each.shape) > 1] or arrays
    if rows := {each.shape[0] for each in matrices if each.kind == "complex"}:
        # A real matrix with as many rows may be the codebook, beside a complex channel.
        matrices = [
            each
            for each in matrices
            if each.kind == "complex"
            or _has_parts(each)
            or (len(each.shape) == 2 and each.shape[0] in rows and _is_real_codebook(each.load()))
        ]
    if len(matrices) == 1:
        if len(arrays) > 1:
            logger.warning(f"{path.name}: reading the variable {matrices[0].name}.")
        return matrices[0]
    choices = " or ".join(option(setting, f"{path}:{each.name}") for each in matrices[:6])
    cause = f"several arrays that could be the beams. Give {choices}" if matrices else "no matrix"
    raise FileError(f"{path.name} has {cause}.{list_contents(variables)}")


def _weights(variable: Variable, label: str) -> Array:
    check_size(label, variable.shape)
    if _has_parts(variable):
        logger.warning(f"{label}: its last axis is read as the real and the imaginary part.")
        return join_parts(*np.moveaxis(variable.load(), -1, 0))
    if len(variable.shape) != 2:
        raise FileError(
            f"{label} has shape {variable.shape}, but a codebook is [antennas, beams]. Real and "
            "imaginary parts may be a third axis, and the antennas of a planar array are one axis."
        )
    if not np.isfinite(values := variable.load()).all():
        raise FileError(f"{label} has NaN or infinite values, which are no weights of a beam.")
    if variable.kind == "real":
        check_real_codebook(values, label)
    return values


def _has_parts(variable: Variable) -> bool:
    return variable.kind == "real" and variable.shape[2:] == (2,)


def _is_real_codebook(values: Array) -> bool:
    """Whether it is a usual one, or has the weights of one-bit phase shifters."""
    sizes = np.abs(values)
    is_one_bit = _all_near(sizes, 1) or _all_near(sizes, len(values) ** -0.5)
    return is_one_bit or _is_usual_real_codebook(values)


def _read_table(path: Path) -> list[Variable]:
    """A matrix as it stands, or rows that name their antenna, their beam, or both."""
    grid = read_grid(read_text(path), path.name)
    indices, labels = index_columns(grid, _AXIS_COLUMNS), index_columns(grid, _SECOND_CHOICES)
    columns = [j for j in range(len(grid.header)) if j not in indices | labels]
    content = Content("beam", admits=_is_real_beam)
    named = [j for j in columns if not is_plain_index(grid, j)]
    columns = content_columns(grid, columns, bool(indices | labels), path.name, content)
    if not (indices or labels) and (others := [j for j in named if j not in columns]):
        raise FileError(
            f"{path.name} has the column {grid.header[others[0]]!r}, which leaves open if a row "
            "is a beam or an antenna. Name it angle if each row is a beam, and else remove it."
        )
    values = column_values(grid, columns, path.name)
    if values.shape[1] == 1:
        indices |= {j: axis for j, axis in labels.items() if axis not in indices.values()}
    elif not indices:  # With an angle in each row, the rows are beams.
        return [Variable.of("", values.T if "beam" in labels.values() else values)]
    axes = list(indices.values())
    if len(set(axes)) < len(axes) or (len(axes) == 2 and values.shape[1] > 1):
        raise FileError(
            f"{path.name} has the columns {', '.join(grid.header[:8])}, which leave open where its "
            "values belong. Use the columns antenna, beam, re, im."
        )
    if axes:
        values = in_index_order(grid, indices, values, path.name)
        values = values.reshape(len(values), -1)
    return [Variable.of("", values.T if axes[:1] == ["beam"] else values)]


def _is_real_beam(column: Array, beams: Array) -> bool:
    """Whether it has only 0 and ±1, or the norm of a complex beam. A column of angles has not."""
    is_as_long = np.isclose(np.linalg.norm(beams, axis=0), np.linalg.norm(column), _ROUNDING, 0)
    return bool(np.isin(column, (-1, 0, 1)).all() or is_as_long.any())


def _all_near(values: Array, target: float) -> bool:
    return np.allclose(values, target, rtol=_ROUNDING, atol=0)
