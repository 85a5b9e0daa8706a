"""The text format in which Octave saves by default."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jbqa_env.base.arrays import Array
from jbqa_env.files.matlab import describe
from jbqa_env.files.text import read_text
from jbqa_env.files.variables import Variable, parsing

_NUMERIC = re.compile(r"(float )?(complex |u?int\d+ )?(matrix|scalar|diagonal matrix)")
_LARGEST_DIAGONAL = 4096  # that is filled up with zeros. A larger one is no codebook.
_STRING = re.compile(rb"(?m)^# type: (?:global )?\w*string\n# elements: (\d+)\n")
_ROW = re.compile(rb"# length: (\d+)\n")


def list_variables(path: Path) -> list[Variable]:
    variables: list[Variable] = []
    with parsing(path):
        # The members of a cell, a struct or a closure follow it as variables of their own.
        blocks = iter(re.split(r"(?m)^# name: *", _without_strings(read_text(path)))[1:])
        for block in blocks:
            variables += describe(*_parse(block, blocks))
    return variables


def _without_strings(text: str) -> str:
    """A string may hold anything, even lines that look like the start of a variable."""
    content, kept, done = text.encode(), [], 0
    while string := _STRING.search(content, done):
        kept.append(content[done : string.end()])
        done = string.end()
        for _ in range(int(string[1])):
            if row := _ROW.match(content, done):
                done = row.end() + int(row[1]) + 1
    return b"".join([*kept, content[done:]]).decode(errors="replace")


def _parse(block: str, following: Iterator[str]) -> tuple[str, Array | str]:
    """A name, and its value as `scipy.io.loadmat` would give it."""
    name, _, rest = block.partition("\n")
    facts = dict(re.findall(r"(?m)^# (\w+): *(.*?) *$", rest))
    kind, body = facts["type"].removeprefix("global "), re.sub(r"(?m)^#.*$", "", rest)
    is_numeric = _NUMERIC.fullmatch(kind)
    if not is_numeric and kind not in ("cell", "scalar struct", "struct"):
        for _ in range(1 if kind == "lazy_index" else int(facts.get("length", 0))):
            _parse(next(following), following)
        return name.strip(), kind if "matrix" in kind else np.array(kind)
    words = re.sub(r"[(),]", " ", body).replace("NA", "nan").split()
    n_axes = int(facts.get("ndims", 0))
    shape = tuple(map(int, words[:n_axes] or (facts.get("rows", 1), facts.get("columns", 1))))
    if is_numeric:
        values = np.array(words[n_axes:], np.float32 if "float" in kind else float)
        if "complex" in kind:
            values = values.view(np.result_type(values, np.complex64))
        if "diagonal" in kind:
            if max(shape) > _LARGEST_DIAGONAL:
                return name.strip(), kind
            np.fill_diagonal(matrix := np.zeros(shape, values.dtype), values)
            return name.strip(), matrix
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
