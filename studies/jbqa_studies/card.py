"""A dataset's card: the README that goes with the file when it is published."""

import json
from typing import Any

import numpy as np

from jbqa_datasets import Dataset, open_dataset
from jbqa_env.base.outputs import PathLike
from jbqa_env.base.spelling import printable
from jbqa_env.channels.readers import BUNDLED
from jbqa_oracle.runner.intervals import half_interval
from jbqa_oracle.runner.keys import described, settings_of
from jbqa_studies.tables import markdown_table

_INTRODUCTION = """\
# Beam selection and ADC bit allocation

Each row holds an uplink channel of a millimeter-wave base station. Its labels say which beams
(codewords) to receive, how many bits each analog-to-digital converter uses, and with which powers
the users transmit. The labels were computed by the methods below, with the Python package JBQA.
They are the best that each method found. Only an `upper_bound` proves how close to optimal one is.

`jbqa.open_dataset(path)` reads the file with its settings. It is plain HDF5, so h5py reads it too,
and so does Hugging Face's `load_dataset("hdf5", data_files=path)`.
"""
_PAPER = (
    "The problem and the algorithm FMP are from H. Sheng, X. Chen, X. Zhai, A. Liu and M.-J. Zhao, "
    '"Energy Efficiency Optimization for Millimeter Wave System with Resolution-Adaptive ADCs".'
)
_MUNICH = (
    "The Munich channels were traced with Sionna RT. Their scene is © OpenStreetMap contributors, "
    "under the Open Database License (ODbL)."
)
_OTHERS = "Channels from a file or a function remain under the terms of those who made them."


def dataset_card(data: Dataset | PathLike) -> str:
    """Describe a dataset for those who download it, as a README in Hugging Face's form.

    Args:
        data: A dataset, or its path.

    Returns:
        Markdown with its settings, columns, units, provenance and credits. It names no license,
        since that is yours to choose.

    Example:
        >>> data = jbqa.generate("small.h5", jbqa.SystemConfig(), 4, solvers="rhc")
        >>> "| rhc/bits | (4, 8) | int32 | bit |" in jbqa.dataset_card(data)
        True
    """
    data = open_dataset(data)
    if data.file_rows is not None:
        raise ValueError("A card describes a file. Write this view with generate(path, view).")
    sections = {
        "Labels": _labels(data),
        "Columns": _columns(data),
        "Settings": _settings(data),
        "Provenance": _provenance(data),
        "Credits": _credits(data),
    }
    body = (f"## {title}\n\n{text}" for title, text in sections.items())
    return "\n".join([_header(data), _INTRODUCTION, *body])


def _header(data: Dataset) -> str:
    """YAML, in which a JSON string is a quoted one."""
    return (
        "---\ntags: [wireless, mmwave, jbqa]\nconfigs:\n- config_name: default\n"
        f"  data_files: {json.dumps(printable(data.path.name))}\n---\n"
    )


def _labels(data: Dataset) -> str:
    rows = []
    for method, options in data.settings["solvers"].items():
        ee = data.column(f"{method}/ee")
        mean = f"{ee.mean():.3f}" + f" ± {half_interval(ee):.3f}" * (len(ee) > 1)
        rows.append([method, _text(options) if options else "defaults", mean])
    table = markdown_table(["Method", "Options", "Mean EE in bit/s/Hz/W, ±95%"], rows)
    note = (
        f"\n`alternatives` has the {data.alternatives} best distinct actions that were found for "
        "each row, best first, with their rewards in the environment `JBQA-v0`.\n"
    )
    return table + note * bool(data.alternatives)


def _columns(data: Dataset) -> str:
    rows = [
        [name, str((len(data), *shape)), np.dtype(dtype).name, units]
        for name, (shape, dtype, units) in data.columns.items()
    ]
    note = "\nCodewords count from 0, and are indices into the row's `codebook`.\n"
    return markdown_table(["Column", "Shape", "Type", "Units"], rows) + note


def _settings(data: Dataset) -> str:
    settings = described(settings_of(data.config))
    if data.snr_range:
        settings["snr_db"] = "uniform from {:g} to {:g}".format(*data.snr_range)
    return markdown_table(["Setting", "Value"], [[k, _text(v)] for k, v in settings.items()])


def _provenance(data: Dataset) -> str:
    rows = [
        [
            part["channel_source"],
            part["channel_digest"],
            str(part["seed"]),
            str(part["rows"]),
            ", ".join(dict.fromkeys(part["labeled_by"].values())),
        ]
        for part in data.parts
    ]
    made = f"The file has format {data.settings['format_version']}, and these parts, in order.\n\n"
    text = made + markdown_table(["Channels", "Their hash", "Seed", "Rows", "JBQA"], rows)
    if data.is_measured:
        receiver = [[name, _text(value)] for name, value in data.receiver.items()]
        text += "\n" + markdown_table(["The measured columns", "Value"], receiver)
    if versions := data.settings.get("versions"):
        own = [[role, version or "not stated"] for role, version in versions.items()]
        text += "\n" + markdown_table(["The author's code", "Version"], own)
    return text


def _credits(data: Dataset) -> str:
    sources = {part["channel_source"] for part in data.parts if part["channel_digest"]}
    others = [_MUNICH if name in BUNDLED else _OTHERS for name in sorted(sources)]
    return "\n\n".join(dict.fromkeys([_PAPER, *others])) + "\n"


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
