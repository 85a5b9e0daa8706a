"""Seeing the jobs of a board through, on the caller's thread and on helpers."""

from typing import Any

import numpy as np

from jbqa_env.base.arrays import BoolArray, plain
from jbqa_env.runtime.board import Board, is_finished, post
from jbqa_env.runtime.compiler import Pinned
from jbqa_env.runtime.threads import Crew

_ROWS_PER_BLOCK = 8  # the fewest that fill the vector lanes
_ROWS_PER_THREAD = 16  # with fewer, waking a thread costs more than it saves
# Looks at the board before a thread sleeps: about half a millisecond, which in a quick loop lasts
# until the next job. Waking a thread for each job would cost a tenth of the speed.
_PATIENCE = 1000


class Driver:
    """Runs one job at a time on some of n rows. A copy of it is a new, idle one.

    Args:
        weight: how many times the usual work a row is.
    """

    def __init__(self, n_rows: int, workers: int, weight: int = 1) -> None:
        self._board, self._workers, self._weight = Board.for_rows(n_rows), workers, weight
        self._crew, self._kernels = Crew(), Pinned()
        self._work: tuple[Any, ...] = ()
        self._has_job = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Driver, (len(self._board.blocks), self._workers, self._weight)

    def run(self, job: int, chosen: BoolArray, serve: Any, *state: Any) -> None:
        """Have the kernel `serve(board, *state, patience)` work off a job for the chosen rows.

        `state` must keep its types, and where there are helpers also its values: one that is still
        watching the board takes the next job with the state of the last.
        """
        self._work, self._has_job = (serve, self._board, *state), True
        self._kernels.call(post, self._board, job, plain(chosen, bool), _ROWS_PER_BLOCK)
        if self._workers > 1:
            rows = max(_ROWS_PER_THREAD // self._weight, _ROWS_PER_BLOCK)
            threads = min(self._workers, int(np.count_nonzero(chosen)) // rows)
            if threads > 1:
                self._crew.call(self._help, threads - 1)
        self.finish()

    def finish(self) -> None:
        """Return once no job is open. Ctrl-C can cut `run` short, so every access calls this."""
        if not self._has_job:
            return
        self._kernels.call(*self._work, 0)
        while self._workers > 1 and not self._kernels.call(is_finished, self._board, _PATIENCE):
            if not self._crew.is_busy:  # So a block has raised an error, or has only just ended.
                self._crew.wait()
                break
        self._has_job = False

    def _help(self) -> None:
        # Look again with the GIL: a job posted meanwhile still counts on this thread.
        while self._board.untaken[0]:
            self._kernels.call(*self._work, _PATIENCE)
