"""CSV and its relatives: a matrix of complex cells or column pairs, or a row per entry."""

import dataclasses
import itertools
import re
from pathlib import Path

import numpy as np

from jbqa_env.base.arrays import ComplexArray
from jbqa_env.files.cells import Grid, read_grid
from jbqa_env.files.columns import Content, column_values, content_columns
from jbqa_env.files.long_tables import in_index_order, index_columns
from jbqa_env.files.text import read_text
from jbqa_env.files.variables import FileError, Variable
from jbqa_env.system.config import SystemConfig

# The axis that a column of indices stands for, by its name. Either end of a link may send.
_EITHER_END = "?"
_AXIS_COLUMNS = {
    "sample": "sample|snapshot|reali[sz]ation|trial",
    "subcarrier": "subcarrier|sc|tone|freq|frequency",
    "time": "time|frame|slot",
    "path": "path|tap",
    "antenna": "(bs[ _-]?)?(antenna|ant|element)",
    "beam": "beam",
    "user": "user|ue|ut",
    "user_antenna": "(user|ue|ut)[ _-]?(antenna|ant)",
    _EITHER_END: "(rx|tx|receiver|transmitter)([ _-]?(antenna|ant))?",
}
PER_PATH_ADVICE = (
    "lists paths, and not a gain for each antenna. Their units and the array's orientation are not "
    "known, so sum them yourself: a user's channel is √N·gains @ "
    "jbqa_env.channels.channel_model.array_response(sines, N), with complex amplitude gains, and "
    "the sines of the angles from broadside. Save the users as the columns of a .npy file."
)
_PATH_WORD = re.compile(r"(?<![a-z])(aoa|aod|doa|dod|zoa|zod|toa|azimuth|zenith|elevation|delay)")


def list_variables(path: Path, config: SystemConfig) -> list[Variable]:
    text = read_text(path)
    lists_paths = _PATH_WORD.search(text[:4096].lower())
    advice = f"It seems that {path.name} {PER_PATH_ADVICE}"
    try:
        variable = _table(read_grid(text, path.name), path.name, config)
    except FileError as error:
        if lists_paths:
            raise FileError(f"{error}\n{advice}") from None
        raise
    if lists_paths and variable.kind == "real":
        return [dataclasses.replace(variable, advice=f"{advice} If not, its axes are in doubt.")]
    return [variable]


def _table(grid: Grid, file_name: str, config: SystemConfig) -> Variable:
    indices = index_columns(grid, _AXIS_COLUMNS)
    columns = [j for j in range(len(grid.header)) if j not in indices]
    content = Content("channel", (config.n_antennas, config.n_streams))
    columns = content_columns(grid, columns, bool(indices), file_name, content)
    values = column_values(grid, columns, file_name)
    if not indices:
        return Variable.of("", values, unpaired=values.dtype == float and values.shape[1] % 2 == 0)
    if values.dtype == float:
        raise FileError(
            f"{file_name} has no imaginary parts. Name its columns in pairs, as re and im, or "
            "write values as 1+2i."
        )
    return _by_index(grid, indices, values, file_name)


def _by_index(
    grid: Grid, indices: dict[int, str], values: ComplexArray, file_name: str
) -> Variable:
    """Rows that say where they belong. Several values in a row run over the unnamed axis."""
    names, listed = list(indices.values()), " and ".join(grid.header[j] for j in indices)
    has_array = bool({"antenna", "beam"} & {*names})
    if values.shape[1] > 1:
        unnamed = ["antenna"] * (not has_array) + ["user"] * ("user" not in names)
        names += [_EITHER_END] if _EITHER_END in names else unnamed
    is_open = _EITHER_END in names
    if values.shape[1] > 1 and len(names) != len(indices) + 1:
        advice = (
            f"Its columns {listed} leave open what the rows and the other columns are, or are "
            "only labels."
        )
        return Variable.of("", values, advice=advice, readings=("user,antenna", "antenna,user"))
    if not (is_open or {"antenna", "beam"} & {*names}):
        raise FileError(
            f"{file_name} has index columns for {listed}, but none for the antenna. Use the "
            "columns antenna, user, re, im."
        )
    for beams in (np.unique(grid.values[:, j].real) for j in indices if indices[j] == "beam"):
        if beams[0] not in (0, 1) or (np.diff(beams) != 1).any():
            raise FileError(
                f"{file_name} has only some beams. Give all N of the DFT, with zeros where needed."
            )
    ordered = in_index_order(grid, indices, values, file_name)
    if not is_open:
        return Variable.of("", ordered, axes=",".join(names))
    readings = (
        ",".join(next(ends, "sample") if name == _EITHER_END else name for name in names)
        for ends in map(iter, itertools.permutations(sorted({"antenna", "user"} - {*names})))
    )
    advice = (
        f"Its columns {listed} do not say which end is the base station. Rename them antenna and "
        "user, or name them in their order."
    )
    return Variable.of("", ordered, advice=advice, readings=tuple(readings))
