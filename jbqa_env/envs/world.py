"""The part of an environment that holds its channels, and runs the kernels on them."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jbqa_env.base.arrays import Array, BoolArray, FloatArray, IntArray
from jbqa_env.base.checks import checked_keywords, real_number
from jbqa_env.channels.sources import KEYWORDS, ProblemSource, open_source, problem_at
from jbqa_env.control.power import Goal, final_iterations, lanes_for
from jbqa_env.envs import staleness
from jbqa_env.envs.rendering import render
from jbqa_env.envs.state import blank_episodes, blank_side_results, drawing_of
from jbqa_env.interface import OPTIONS, Interface
from jbqa_env.interface.candidates import list_candidates
from jbqa_env.interface.kinds import ONE_CHANNEL, ActionKind, Kind
from jbqa_env.interface.rewards import by_leverage
from jbqa_env.kernels.episodes import DRAW, PAY, SHOW, Control, Episodes, serve
from jbqa_env.kernels.power import Results
from jbqa_env.runtime.driver import Driver
from jbqa_env.runtime.streams import handles
from jbqa_env.system.beamspace import check_scales, from_columns, to_columns
from jbqa_env.system.config import MAX_SNR_DB, SystemConfig
from jbqa_env.system.consistency import check_same_system
from jbqa_env.system.problem import Problem, stack_of
from jbqa_env.system.scoring import Scores
from jbqa_env.system.stack import Stack, from_rows
from jbqa_env.system.variations import check_supported


class Decisions(NamedTuple):
    """The allocations that a step has completed, with a row for each."""

    rows: BoolArray | slice  # of the world
    stack: Stack  # their problems
    codewords: IntArray
    bits: IntArray
    results: Results  # of power control, on the channels as they are known


class World:
    """Episodes of one channel each, with a random stream each. A subclass may move the channels."""

    kind: ClassVar[Kind] = ONE_CHANNEL
    keywords: ClassVar[tuple[str, ...]] = ("receiver", "receiver_options", "render_mode")
    reset_options: ClassVar[tuple[str, ...]] = ("channel", "problem", "snr_db")

    n_decisions = 1  # allocations in an episode
    is_watched = False  # whether it is to keep what a rendering needs
    next_source: ProblemSource | None = None  # for the episodes after the present ones
    _reset_at = 0
    _list: IntArray | None = None  # `listed`, until the state changes
    _given: Problem | None = None  # of a batch of one, if the kernels did not pose it

    def __init__(
        self, count: int, workers: int, action: ActionKind, is_measured: bool, /, **options: Any
    ) -> None:
        checked_keywords(options, (*KEYWORDS, *OPTIONS, *self.keywords))
        choices = {name: options.pop(name) for name in OPTIONS if name in options}
        source = self._open(**options)
        self.config = config = source.config.used_with(receiver=is_measured)
        self.source = dataclasses.replace(source, config=config)
        self.interface = Interface(config, action, kind=self.kind, **choices)
        check_supported("An environment", config)
        self.workers = workers
        self._episodes = blank_episodes(self.interface, self.source, count)
        self._side = blank_side_results(self.interface, count)
        self.steps = np.zeros(count, np.int64)
        self.streams = [np.random.default_rng() for _ in range(count)]
        self._equip()

    def _equip(self) -> None:
        """Make what holds addresses, and so cannot be copied."""
        config, count = self.config, len(self.steps)
        self._goal = Goal(self._planned_for())
        draws_snr = self.source.uses_paper_model or self.kind.is_endless
        self._drawing = drawing_of(self.source, self.streams, draws_snr)
        limits = config.bit_limits, config.bit_budget
        self.control = Control(
            *limits, self._goal.costs, lanes_for(count), final_iterations(config)
        )
        self._driver = Driver(count, self.workers, config.n_subcarriers)

    def _planned_for(self) -> SystemConfig:
        """The system as power control takes it."""
        return self.config

    def __getstate__(self) -> dict[str, Any]:
        self._driver.finish()
        return {name: value for name, value in vars(self).items() if name != "_goal"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._equip()

    @property
    def episodes(self) -> Episodes:
        """The state, which no other thread is using."""
        self._driver.finish()
        return self._episodes

    def check_current(self) -> None:
        """Refuse to show the state to an agent that is being scored in another environment."""
        staleness.check_current(self._reset_at)

    def adopt(self, row: int, stream: np.random.Generator) -> None:
        """Have a row draw from this stream."""
        self._driver.finish()
        self.streams.append(stream)  # It must outlive its handle, wherever Ctrl-C lands.
        self._drawing.streams[row] = handles([stream])[0]
        self.streams[row] = stream
        del self.streams[len(self.steps) :]

    def draw_from(self, source: ProblemSource) -> None:
        """Take later problems from another source."""
        if self.kind.is_endless or source.config.n_antennas != self.config.n_antennas:
            raise ValueError("For this source, make a new environment.")
        check_same_system(source.config, self.config, "source", "environment")
        self.next_source = source

    def _switch_source(self, chosen: BoolArray) -> None:
        if (source := self.next_source) is None:
            return
        if not chosen.all():
            raise ValueError("After a change of source, all environments must be reset together.")
        blank = blank_episodes(self.interface, source, len(self.steps))
        names = ("snr_db", "estimates", "true_gains")
        self._episodes = self.episodes._replace(**{name: getattr(blank, name) for name in names})
        self.source, self.next_source = source, None
        self._equip()

    def restart(self, chosen: BoolArray) -> None:
        """Give the chosen rows a new problem."""
        self._switch_source(chosen)
        episodes, self._given = self.episodes, None
        self._fill(chosen)
        if not len(episodes.estimates) and self.config.detector_csi == "estimate":
            episodes.errors[:] = 0  # They were a replayed problem's.
        self._begin(DRAW, chosen)

    def _fill(self, chosen: BoolArray) -> None:
        """Set the channels and SNRs of these rows, unless the kernels draw them."""
        if not (source := self.source).uses_paper_model:
            episodes = self.episodes
            for row in np.flatnonzero(chosen).tolist():
                channel, episodes.snr_db[row] = source.draw_one(self.streams[row])
                from_rows(episodes.by_user[row], source.config)[:] = channel

    def replay(self, options: Mapping[str, Any]) -> Problem | None:
        """Start a batch of one as reset options ask. Returns its problem, if that is to stay."""
        self._switch_source(np.ones(1, bool))
        if options.keys() == {"problem"}:
            problem = self._checked_replay(options["problem"])
        elif options.keys() == {"channel"}:
            problem = self.source.draw(self.streams[0], options["channel"])
        elif options.keys() == {"channel", "snr_db"}:
            snr_db = real_number("snr_db", options["snr_db"], -MAX_SNR_DB, MAX_SNR_DB)
            problem = problem_at(options["channel"], self.source.config, snr_db)
        else:
            raise ValueError(
                "Give the reset option 'problem' alone, or 'channel' with or without 'snr_db'."
            )
        episodes, self._given = self.episodes, problem
        episodes.gains[:], episodes.scales[:] = to_columns(problem.gains[None]), 1
        if problem.beam_noise is not None:
            episodes.noise[0] = problem.beam_noise
        episodes.errors[0] = 0 if problem.error_variance is None else problem.error_variance
        self._begin(SHOW, np.ones(1, bool))
        return problem

    def advance(self, due: BoolArray) -> None:
        """Give these rows the channels that their allocations will meet. Here, those stay."""

    def control_powers(self, due: BoolArray, is_needed: bool = True) -> None:
        """Repair these rows' chains, and set their powers unless the agent has.

        Args:
            is_needed: False if the decisions have brought powers of their own.
        """
        self._run(PAY, due)

    def decisions(self, due: BoolArray) -> Decisions:
        """These rows, after `control_powers`."""
        episodes, stack = self.episodes, self.stack
        codewords, bits, results = episodes.codewords, episodes.bits, episodes.results
        if np.count_nonzero(due) == len(due):
            return Decisions(slice(None), stack, codewords.copy(), bits.copy(), results)
        results = Results._make(values[due] for values in results)
        return Decisions(due, stack.take(due), codewords[due], bits[due], results)

    def delivered(self, decisions: Decisions, scores: Scores) -> Scores:
        """The scores of the data that arrive. Here, all that the rates allow do."""
        return scores

    def hints(self) -> dict[str, Array]:
        """What every `info` says of each row's present episode."""
        return {}

    def remarks(self, decisions: Decisions, scores: Scores) -> dict[str, Array]:
        """What `info` says of the rows that are paid, beyond their scores."""
        return {}

    def update(self, due: BoolArray, scores: Scores) -> None:
        """Take note of what these rows have learned and achieved in their step."""

    @property
    def stack(self) -> Stack:
        """The rows' problems."""
        if self._given is not None:
            return stack_of([self._given])
        episodes, config = self.episodes, self.config
        true_gains = gains = from_columns(episodes.gains, config)
        if len(episodes.true_gains):
            true_gains = from_columns(episodes.true_gains, config)
        present: BoolArray | bool = True
        if not config.maximizes_sum_rate:
            heard = np.reshape(episodes.by_user.any(axis=2), (len(gains), -1, config.n_users))
            present = np.asarray(heard.any(axis=1))
        noise = episodes.noise if episodes.noise.size else None
        errors = episodes.errors if config.detector_csi == "estimate" else None
        return Stack(config, gains, true_gains, noise, present, errors)

    def reference(self, decisions: Decisions) -> FloatArray:
        """What the `leverage` baseline earns in these rows."""
        assert self._side is not None
        if self.config.maximizes_sum_rate and not decisions.stack.is_estimated:
            return self._side.reference[decisions.rows] / math.log(2)  # The kernel has found it.
        return np.asarray(by_leverage(decisions.stack))

    def view(self) -> FloatArray:
        """The start of each observation, which shows the gains. The next step may overwrite it."""
        if self.interface.observation != "gains" or self.interface.candidates:
            found = self.offered(self._side.features) if self._side else None
            return np.asarray(self.interface.view(self.offered_gains(), found))
        compressed = self.episodes.compressed
        if self.config.n_subcarriers > 1:
            columns = compressed.reshape(self._episodes.gains.shape)
            by_subcarrier = np.ascontiguousarray(from_columns(columns, self.config))
            compressed = by_subcarrier.reshape(compressed.shape)
        return compressed.view(np.float32)

    def notes(self) -> list[FloatArray]:
        """The values [n, size] of each note that `kind` declares."""
        return []

    @property
    def shown(self) -> Array:
        """The gains that the observations describe, n times the config's `gains_shape`."""
        return from_columns(self.episodes.gains, self.config)

    @property
    def ages(self) -> IntArray | None:
        """[n, S]: the steps since each of those was measured, where they can grow old."""
        return None

    @property
    def listed(self) -> IntArray | None:
        """[n, C]: the codewords that are candidates, if not all are."""
        if self._list is None and (count := self.interface.candidates) is not None:
            self._driver.finish()
            assert self._side is not None
            self._list = list_candidates(
                self._side.features, count, self.config.n_chains, self.ages
            )
        return self._list

    def offered(self, values: Array) -> Array:
        """Of values [n, S, ...] for all codewords, those of the candidates."""
        listed = self.listed
        return values if listed is None else values[np.arange(len(listed))[:, None], listed]

    def offered_gains(self) -> Array:
        gains = self.shown
        return gains if self.listed is None else self.offered(gains.swapaxes(1, -2)).swapaxes(1, -2)

    def of_each(self, name: str) -> Array | None:
        """Every row's value of a single environment's property, if it is one of these."""
        if name == "listed_codewords":
            return self.offered(np.indices(self.episodes.strength.shape)[1])
        if name == "shown_errors":
            return self.episodes.errors.copy()
        if name == "shown_noise":
            return self.episodes.noise.copy()
        return self.shown.copy() if name == "shown_gains" else None

    def problem(self, row: int) -> Problem:
        if self._given is not None:
            return self._given
        episodes, config = self.episodes, self.source.config
        return problem_at(from_rows(episodes.by_user[row], config), config, episodes.snr_db[row])

    def known_problem(self, row: int) -> Problem:
        """A row's problem as the receiver knows it, as a copy."""
        return self.problem(row).lend()

    def at_the_ports(self, rows: list[int]) -> list[Problem]:
        """What hardware is fed."""
        if self._given is not None:
            return [self._given]
        episodes, config = self.episodes, self.source.config
        return Problem.many(
            from_rows(episodes.by_user[rows], config), config, episodes.snr_db[rows]
        )

    def render(self, mode: str, row: int, problem: Problem, paid: dict[str, Any]) -> Array | str:
        return render(mode, problem, paid)

    def _open(self, **options: Any) -> ProblemSource:
        return open_source(**options)

    def _begin(self, job: int, chosen: BoolArray) -> None:
        episodes, rows = self.episodes, row_index(chosen)
        self._reset_at = staleness.now()
        episodes.bits[rows], episodes.repaired[rows], self.steps[rows] = 0, False, 0
        self._run(job, chosen)
        check_scales(episodes.scales[rows, None], self.config)

    def _checked_replay(self, problem: object) -> Problem:
        if not isinstance(problem, Problem):
            raise ValueError("The option 'problem' takes a Problem. Pass an array as 'channel'.")
        check_same_system(problem.config, self.config, "problem", "environment")
        return problem

    def _run(self, job: int, chosen: BoolArray) -> None:
        state = self._episodes, self._drawing, self.control, self._side
        self._list = None
        self._driver.run(job, chosen, serve, *state)
        self._goal.check()


def row_index(chosen: BoolArray) -> BoolArray | int:
    """The mask, or for a batch of one its row, which NumPy finds several times as fast."""
    return 0 if len(chosen) == 1 and chosen[0] else chosen
