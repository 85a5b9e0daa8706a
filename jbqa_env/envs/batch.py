"""The episodes behind a vector environment, and the threads that start and pay them."""

from typing import Any

import numpy as np
from gymnasium.utils import seeding

from jbqa_env.arrays import BoolArray, FloatArray
from jbqa_env.beamspace import check_scales, dft_tables
from jbqa_env.kernels.board import Board, is_finished, post
from jbqa_env.kernels.episodes import DRAW, PAY, Drawing, Episodes, Paying, serve
from jbqa_env.kernels.power import ITERATIONS, Results
from jbqa_env.kernels.streams import handles
from jbqa_env.power import Outcomes, chain_table
from jbqa_env.problem import Problem
from jbqa_env.sources import ProblemSource, problem_at
from jbqa_env.threads import Crew

_ROWS_PER_BLOCK = 8  # the fewest that fill the vector lanes
_ROWS_PER_THREAD = 32  # with fewer, waking a thread costs more than it saves
# Looks at the board before a thread sleeps: about half a millisecond, which in a quick loop lasts
# until the next job. Waking a thread for each job would cost a tenth of the speed.
_PATIENCE = 1000


class Batch:
    """Episodes with a random stream each."""

    def __init__(self, source: ProblemSource, count: int, workers: int) -> None:
        self.source, self.workers, config = source, workers, source.config
        self._episodes = _blank_episodes(source, count)
        self._streams = [np.random.default_rng() for _ in range(count)]
        self._drawing = _drawing(source, self._streams)
        self._paying = Paying(
            config.bit_budget, chain_table(config), config.max_power, config.kappa, ITERATIONS
        )
        self._board, self._crew = Board.for_rows(count), Crew()
        self._has_job = False

    def __getstate__(self) -> dict[str, Any]:
        self._finish()
        return vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._drawing = _drawing(self.source, self._streams)  # The streams have new addresses.

    @property
    def episodes(self) -> Episodes:
        """The state, which no other thread is using."""
        self._finish()
        return self._episodes

    @property
    def observations(self) -> FloatArray:
        """[n, 2·S·K], which the next restart overwrites."""
        return self.episodes.compressed.view(np.float32)

    def problem(self, row: int) -> Problem:
        channel, snr_db = self.episodes.by_user[row].T, self.episodes.snr_db[row]
        return problem_at(channel, self.source.config, snr_db)

    def seed(self, row: int, seed: int) -> None:
        """Put a row's stream in the state of a single environment's after `reset(seed=seed)`."""
        self._finish()
        self._streams[row].bit_generator.state = seeding.np_random(seed)[0].bit_generator.state

    def restart(self, chosen: BoolArray) -> None:
        """Give the chosen rows a new problem."""
        episodes, pool = self.episodes, self.source.pool
        if pool is not None:
            for row in np.flatnonzero(chosen):
                episodes.by_user[row] = pool.draw(self._streams[row])
        episodes.bits[chosen], episodes.repaired[chosen] = 0, False
        self._run(DRAW, chosen)
        check_scales(episodes.scales[chosen], self.source.config)

    def pay(self, chosen: BoolArray) -> Outcomes:
        """Repair the chosen rows' chains, and control their powers. Other rows are out of date."""
        episodes = self.episodes
        self._run(PAY, chosen)
        return Outcomes.of(episodes.results, self.source.config)

    def _run(self, job: int, chosen: BoolArray) -> None:
        threads = min(self.workers, int(np.count_nonzero(chosen)) // _ROWS_PER_THREAD)
        self._has_job = True
        post(self._board, job, chosen, _ROWS_PER_BLOCK)
        self._crew.call(self._help, threads - 1)
        self._finish()

    def _finish(self) -> None:
        """See the posted job through. Ctrl-C can cut that short, so every access does this too."""
        if not self._has_job:
            return
        serve(self._board, self._episodes, self._drawing, self._paying, 0)
        while not is_finished(self._board, _PATIENCE):
            if not self._crew.is_busy:  # So a block has raised an error, or has only just ended.
                self._crew.wait()
                break
        self._has_job = False

    def _help(self) -> None:
        # Look again with the GIL: a job posted meanwhile still counts on this thread.
        while self._board.untaken[0]:
            serve(self._board, self._episodes, self._drawing, self._paying, _PATIENCE)


def _blank_episodes(source: ProblemSource, count: int) -> Episodes:
    config = source.config
    chains, beams = (count, config.n_chains), (count, config.n_codewords, config.n_users)
    return Episodes(
        by_user=np.zeros((count, config.n_users, config.n_antennas), complex),
        snr_db=np.full(count, config.snr_db, float),
        scales=np.zeros(count),
        gains=np.zeros(beams, complex),
        compressed=np.zeros(beams, np.complex64).reshape(count, -1),
        codewords=np.zeros(chains, np.int64),
        bits=np.zeros(chains, np.int64),
        repaired=np.zeros(count, bool),
        results=Results.blank(count, config.n_users),
    )


def _drawing(source: ProblemSource, streams: list[np.random.Generator]) -> Drawing:
    config = source.config
    return Drawing(
        handles(streams),
        config.n_paths if source.pool is None else 0,
        config.min_distance,
        config.cell_radius,
        config.shadowing_db,
        np.array(source.snr_range or (), float),
        *dft_tables(config.n_antennas, config.n_codewords, config.codebook),
        config.max_power / config.noise_floor,
    )
