"""Work on Dask. Jobs go out and results come back as messages, so no disk is shared."""

import itertools
import logging
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from jbqa_env.base.extras import require
from jbqa_env.version import __version__

logger = logging.getLogger("jbqa")

Tag = TypeVar("Tag")
Result = TypeVar("Result")

_CONNECT_SECONDS = 10


def map_on_cluster(
    function: Callable[..., Result], jobs: Iterator[tuple[Tag, tuple[Any, ...]]], scheduler: str
) -> Iterator[tuple[Tag, Result]]:
    """Each job's tag and the function of its arguments, in the order that they finish.

    Dask reruns the jobs of a worker that dies.
    """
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
        pending: dict[object, Tag] = {}
        finished = distributed.as_completed(loop=client.loop)
        while True:
            # Two jobs per thread keep every worker busy, and this process's memory flat.
            room = 2 * max(1, sum(client.nthreads().values())) - len(pending)
            for tag, arguments in itertools.islice(jobs, max(room, 0)):
                future = client.submit(function, *arguments, pure=False)
                pending[future] = tag
                finished.add(future)
            if not pending:
                return
            future = next(finished)
            try:
                result = future.result()
            except (distributed.CancelledError, distributed.KilledWorker) as error:
                raise ConnectionError(
                    f"The cluster at {scheduler} gave up on a part ({error}). Finished rows are "
                    "kept: run the same command again."
                ) from None
            yield pending.pop(future), result


def check_version(needed: str) -> None:
    """For a worker to call, with the version that has sent it a job."""
    if needed != __version__:
        raise ValueError(
            f"A worker has jbqa {__version__}, but this run needs {needed}. "
            "Install one version everywhere."
        )
