"""Labeling a dataset's parts on Dask."""

from collections.abc import Iterator

from jbqa_datasets.labeling import Recipe, label
from jbqa_env.base.arrays import Array, ComplexArray, FloatArray
from jbqa_env.runtime.cluster import map_on_cluster


def label_on_cluster(
    recipe: Recipe, parts: Iterator[tuple[range, ComplexArray, FloatArray]], scheduler: str
) -> Iterator[tuple[range, Array]]:
    """Labeled parts, in the order that they finish."""
    jobs = ((rows, (recipe, channels, snr_db, 1, rows.start)) for rows, channels, snr_db in parts)
    return map_on_cluster(label, jobs, scheduler)
