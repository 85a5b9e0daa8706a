"""The text format in which Octave saves by default."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jbqa_env.base.arrays import Array
from jbqa_env.channels.readers.matlab import describe
from jbqa_env.channels.readers.text import read_text
from jbqa_env.channels.readers.variables import Variable, parsing
from jbqa_env.system.config import SystemConfig

_NUMERIC = re.compile(r"(global )?(float )?(complex |u?int\d+ )?(matrix|scalar)")


def list_variables(path: Path, config: SystemConfig) -> list[Variable]:
    # A cell's or a struct's members follow it as variables of their own.
    blocks = iter(re.split(r"(?m)^# name: *", read_text(path))[1:])
    variables: list[Variable] = []
    with parsing(path):
        for block in blocks:
            variables += describe(*_parse(block, blocks), config)
    return variables


def _parse(block: str, following: Iterator[str]) -> tuple[str, Array]:
    """A name, and its value as `scipy.io.loadmat` would give it."""
    name, _, rest = block.partition("\n")
    facts = dict(re.findall(r"(?m)^# (\w+): *(.*?) *$", rest))
    kind, body = facts["type"], re.sub(r"(?m)^#.*$", "", rest)
    is_numeric = _NUMERIC.fullmatch(kind)
    if not is_numeric and kind not in ("cell", "scalar struct", "struct"):
        return name.strip(), np.array(kind)
    words = re.sub(r"[(),]", " ", body).replace("NA ", "nan ").split()
    n_axes = int(facts.get("ndims", 0))
    shape = tuple(map(int, words[:n_axes] or (facts.get("rows", 1), facts.get("columns", 1))))
    if is_numeric:
        values = np.array(words[n_axes:], np.float32 if "float" in kind else float)
        if "complex" in kind:
            values = values.view(np.result_type(values, np.complex64))
        return name.strip(), values.reshape(shape, order="F" if n_axes else "C")
    count = math.prod(shape) if kind == "cell" else int(facts["length"])
    members = [_parse(next(following), following) for _ in range(count)]
    if kind == "cell":
        cells = np.fromiter((value for _, value in members), object, count)
        return name.strip(), cells.reshape(shape, order="F")
    record = np.empty(shape, [(field, object) for field, _ in members])
    for field, value in members:
        record[field][(0,) * len(shape) if kind == "scalar struct" else ...] = value
    return name.strip(), record
