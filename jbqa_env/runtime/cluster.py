"""Work on Dask. Jobs go out and results come back as messages, so no disk is shared."""

import itertools
import logging
import secrets
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from jbqa_env.base.extras import require
from jbqa_env.runtime.shipping import check_same_code, is_worker, pack, run_packed
from jbqa_env.version import build

__all__ = ["is_worker", "map_on_cluster"]

logger = logging.getLogger("jbqa")

Tag = TypeVar("Tag")
Result = TypeVar("Result")

_CONNECT_SECONDS = 10


def map_on_cluster(
    function: Callable[..., Result], jobs: Iterator[tuple[Tag, tuple[Any, ...]]], scheduler: str
) -> Iterator[tuple[Tag, Result]]:
    """Each job's tag and the function of its arguments, in the order that they finish.

    Dask reruns the jobs of a worker that dies. See `shipping` for the user's own code.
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
        run = secrets.token_hex(8)
        pending: dict[object, Tag] = {}
        finished = distributed.as_completed(loop=client.loop)
        while True:
            # Two jobs per thread keep every worker busy, and this process's memory flat.
            room = 2 * max(1, sum(client.nthreads().values())) - len(pending)
            for tag, arguments in itertools.islice(jobs, max(room, 0)):
                future = client.submit(
                    run_packed, build(), run, pack(function, arguments), pure=False
                )
                pending[future] = tag
                finished.add(future)
            if not pending:
                return
            future = next(finished)
            try:
                result, modules = future.result()
            except (distributed.CancelledError, distributed.KilledWorker) as error:
                raise ConnectionError(
                    f"The cluster at {scheduler} gave up on a part ({error}). Finished rows are "
                    "kept: run the same command again."
                ) from None
            check_same_code(modules)
            yield pending.pop(future), result
