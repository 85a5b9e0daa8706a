"""Labeling on Dask. Channels go out and rows come back as messages, so no disk is shared."""

import itertools
import logging
from collections.abc import Iterator

from jbqa_datasets.labeling import Recipe, label
from jbqa_env.base.arrays import Array, ComplexArray, FloatArray
from jbqa_env.base.extras import require

logger = logging.getLogger("jbqa")

_CONNECT_SECONDS = 10


def label_on_cluster(
    recipe: Recipe, parts: Iterator[tuple[range, ComplexArray, FloatArray]], scheduler: str
) -> Iterator[tuple[range, Array]]:
    """Labeled parts, in the order that they finish. Dask reruns those of a worker that dies."""
    distributed = require("distributed", "cluster")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError:
        raise ConnectionError(
            f"No Dask scheduler answers at {scheduler}. Start one with `dask scheduler`."
        ) from None

    with client:
        if not client.nthreads():
            logger.warning(f"Waiting for a worker. Start one with `dask worker {scheduler}`.")
        pending: dict[object, range] = {}
        finished = distributed.as_completed(loop=client.loop)
        while True:
            # Two parts per thread keep every worker busy, and this process's memory flat.
            room = 2 * max(1, sum(client.nthreads().values())) - len(pending)
            for rows, channels, snr_db in itertools.islice(parts, max(room, 0)):
                future = client.submit(label, recipe, channels, snr_db, 1, pure=False)
                pending[future] = rows
                finished.add(future)
            if not pending:
                return
            future = next(finished)
            try:
                records = future.result()
            except (distributed.CancelledError, distributed.KilledWorker) as error:
                raise ConnectionError(
                    f"The cluster at {scheduler} gave up on a part ({error}). Finished rows are "
                    "kept: run the same command again."
                ) from None
            yield pending.pop(future), records
