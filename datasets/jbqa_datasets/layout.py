"""The format: which columns a dataset has, and how a solution is stored in them."""

import math
from collections.abc import Container, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jbqa_env import Allocation, CombinerAllocation, SystemConfig
from jbqa_env.version import FORMAT_VERSION as FORMAT_VERSION
from jbqa_oracle import METHODS
from jbqa_oracle.solvers import own_solvers

ALTERNATIVES = "alternatives"  # the name of their group
# Wide enough for another processor's rounding, and far below any difference that matters.
TOLERANCE = 1e-7


class Column(NamedTuple):
    shape: tuple[int, ...]  # of one row
    dtype: str
    units: str


class LabelKind(NamedTuple):
    """What decides a method's columns."""

    receiver: str
    proves_bound: bool

    @classmethod
    def of(cls, method: str, stored: Container[str] | None = None) -> "LabelKind":
        """That of a solver, or for one that is not installed, that of its `stored` columns."""
        if stored is None or (method in METHODS and not own_solvers([method])):
            return cls(METHODS[method].receiver, METHODS[method].proves_bound)
        receiver = "phase shifters" if "combiner" in stored else "digital"
        return cls("codebook" if "codewords" in stored else receiver, "upper_bound" in stored)


def columns(
    config: SystemConfig,
    methods: Iterable[str],
    kinds: Mapping[str, LabelKind] | None = None,
    alternatives: int = 0,
    is_measured: bool = False,
) -> dict[str, Column]:
    """Every column, by its path in the file."""
    layout = {
        "channel": Column(config.channel_shape, "<c8", "linear amplitude gain"),
        "noise_power": Column((), "<f8", "W"),
        "snr_db": Column((), "<f8", "dB"),
        "codebook": Column(
            (config.n_codewords,),
            "<i4",
            "DFT column" if config.beam_matrix is None else "column of beam_matrix",
        ),
    }
    if config.csi_error_db is not None:
        layout["estimate"] = layout["channel"]
    for method in methods:
        labels = _labels(config, kinds[method] if kinds else LabelKind.of(method), is_measured)
        layout |= {f"{method}/{name}": spec for name, spec in labels.items()}
    if alternatives:
        label = _labels(config, LabelKind("codebook", False), True)
        for name in ("codewords", "bits", "reward", *["measured_objective"] * is_measured):
            shape = (alternatives, *label[name].shape)
            layout[f"{ALTERNATIVES}/{name}"] = label[name]._replace(shape=shape)
    return layout


def row_bytes(layout: Mapping[str, Column]) -> int:
    return sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype, _ in layout.values())


def to_allocation(row: Mapping[str, Any], method: str) -> Allocation | CombinerAllocation:
    bits, powers = row[f"{method}/bits"], row[f"{method}/powers"]
    if f"{method}/codewords" in row:
        return Allocation(row[f"{method}/codewords"], bits, powers, row.get(f"{method}/precoders"))
    return CombinerAllocation(row.get(f"{method}/combiner"), bits, powers)


def _labels(config: SystemConfig, kind: LabelKind, is_measured: bool) -> dict[str, Column]:
    receiver = kind.receiver
    chains = (config.n_antennas if receiver == "digital" else config.n_chains,)
    score = Column((), "<f8", "bit/s/Hz/W" + ("" if config.kappa == 1 else f"^{config.kappa:g}"))
    if config.objective is not None:
        score = score._replace(units="the objective's own")
    labels = {
        "bits": Column(chains, "<i4", "bit"),
        "powers": Column((config.n_users,), "<f8", "W"),
        "objective": score,
        "ee": Column((), "<f8", "bit/s/Hz/W"),
        "sum_rate": Column((), "<f8", "bit/s/Hz"),
        "converged": Column((), "?", "true or false"),
    }
    if receiver == "codebook":
        labels |= {"codewords": Column(chains, "<i4", "index into codebook"), "reward": score}
    if receiver == "codebook" and is_measured:
        labels |= {
            "measured_objective": score,
            "measured_ee": labels["ee"],
            "measured_rates": Column((config.n_users,), "<f8", "bit/s/Hz"),
            "measured_power": Column((), "<f8", "W"),
        }
    if (size := config.n_user_antennas) > 1:
        labels["precoders"] = Column((config.n_users, size, size), "<c16", "W^0.5")
    if receiver == "phase shifters":
        labels["combiner"] = Column((config.n_antennas, *chains), "<c16", "linear amplitude gain")
    if kind.proves_bound:
        labels["upper_bound"] = score
    return labels
