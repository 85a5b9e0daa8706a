"""The scores of an episode with traffic, from the infos of its steps."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jbqa_env.base.arrays import FloatArray, IntArray
from jbqa_env.system.objective import positive
from jbqa_env.traffic.settings import TrafficSettings

OF_FILES = ("delay", "delay_95", "user_throughput")  # An episode without files has none of these.


def traffic_scores(
    infos: Sequence[Mapping[str, Any]], settings: TrafficSettings, sample_rate: float
) -> dict[str, Any]:
    """Times are in seconds, and the throughput in bit/s. Only delivered bits count as rate.

    A file that is unfinished at the end counts with its time and its bits so far.
    """
    delivered, arrived, files, watts = (
        np.array([info[name] for info in infos])
        for name in ("delivered", "arrived", "files", "total_power")
    )
    rates = delivered.sum(axis=1) / (settings.step_time * sample_rate)
    scores = {
        "total_power": watts.mean(),
        "sum_rate": rates.mean(),
        "ee": rates.mean() / positive(watts.mean()),
        "ee_by_step": rates / positive(watts),
    }
    totals = arrived.cumsum(axis=0)
    users = map(_files_of, totals.T, (totals - files).T, delivered.sum(axis=0) / settings.file_size)
    counts, steps, sent = np.concatenate(list(users), axis=1)
    if not len(counts):
        return scores | dict.fromkeys(OF_FILES, np.nan)
    seconds = steps * settings.step_time
    return scores | {
        "delay": np.average(seconds, weights=counts),
        "delay_95": np.quantile(seconds, 0.95, weights=counts, method="inverted_cdf"),
        "user_throughput": np.sum(sent * settings.file_size / seconds) / counts.sum(),
    }


def _files_of(arrived: IntArray, finished: IntArray, delivered: float) -> FloatArray:
    """One user's files, in groups that came together and left together.

    Args:
        arrived, finished: the running totals of files after each step.
        delivered: in all, counted in files.

    Returns:
        [3, groups]: the number of files, the steps that each has waited, and how much was sent.
    """
    last = len(arrived) - 1
    edges = np.unique([0, *arrived[:last], *finished])  # Those of the last step have not waited.
    firsts, counts = edges[:-1], np.diff(edges)
    came, left = (np.searchsorted(totals, firsts, side="right") for totals in (arrived, finished))
    return np.array([counts, np.minimum(left, last) - came, np.clip(delivered - firsts, 0, counts)])
