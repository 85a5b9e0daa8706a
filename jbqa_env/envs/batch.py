"""The episodes behind every environment, and the rules by which they start and are scored."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from jbqa_env.base.arrays import Array, BoolArray, FloatArray, IntArray, plain
from jbqa_env.base.checks import checked_keywords, real_number
from jbqa_env.channels.sources import (
    KEYWORDS,
    ProblemSource,
    open_source,
    problem_at,
)
from jbqa_env.control.power import Goal, Outcomes, earned, final_iterations, lanes_for
from jbqa_env.envs.rendering import render
from jbqa_env.envs.state import blank_aids, blank_episodes, drawing_of
from jbqa_env.interface import OPTIONS, ActionKind, Interface
from jbqa_env.interface.candidates import list_candidates
from jbqa_env.interface.features import most_leverage
from jbqa_env.kernels.episodes import DRAW, PAY, SHOW, Episodes, Paying, serve
from jbqa_env.kernels.repair import repair_chains
from jbqa_env.runtime.driver import Driver
from jbqa_env.runtime.streams import handles
from jbqa_env.system.beamspace import check_scales, from_columns, to_columns
from jbqa_env.system.config import MAX_SNR_DB, SystemConfig
from jbqa_env.system.consistency import check_same_system
from jbqa_env.system.problem import Problem, stack_of
from jbqa_env.system.scoring import Scores
from jbqa_env.system.stack import Stack, from_rows
from jbqa_env.system.variations import check_supported

_OFF = 1e-100  # of P_max: a power of zero has no logarithm


class Batch:
    """Episodes of one channel and one decision, with a random stream each.

    This holds an environment's rules, and its subclasses those of the others. A single environment
    is a batch of one, so it cannot differ from a native vector env.
    """

    notes: ClassVar[int] = 0  # as in `Interface`
    moves: ClassVar[bool] = False  # whether the world goes on, so that the last step truncates
    may_retry: ClassVar[bool] = True  # whether a single environment can take its last step again
    keywords: ClassVar[tuple[str, ...]] = ("receiver", "receiver_options", "render_mode")
    reset_options: ClassVar[tuple[str, ...]] = ("channel", "problem", "snr_db")

    next_source: ProblemSource | None = None  # for the episodes after the present ones
    _list: IntArray | None = None  # `listed`, until the state changes
    _given: Problem | None = None  # of a batch of one, if the kernels did not pose it

    def __init__(
        self,
        count: int,
        workers: int,
        action: ActionKind,
        is_measured: bool = False,
        /,
        **options: Any,
    ) -> None:
        checked_keywords(options, (*KEYWORDS, *OPTIONS, *self.keywords))
        choices = {name: options.pop(name) for name in OPTIONS if name in options}
        source = self._open(**options)
        self.config = config = source.config.used_with(receiver=is_measured)
        self.source = dataclasses.replace(source, config=config)
        self.interface = Interface(config, action, notes=self.notes, **choices)
        check_supported("An environment", config)
        self._episodes = blank_episodes(self.interface, self.source, count)
        self.workers, self.horizon = workers, 1
        self.is_watched = False  # whether it is to keep what a rendering needs
        self.steps = np.zeros(count, np.int64)
        self.streams = [np.random.default_rng() for _ in range(count)]
        self._aids = blank_aids(self.interface, count)
        self._equip()

    def _equip(self) -> None:
        """Make what holds addresses, and so cannot be copied."""
        config, count = self.config, len(self.steps)
        self._goal = Goal(self._planned_for())
        self._drawing = drawing_of(
            self.source, self.streams, self.source.uses_paper_model or self.moves
        )
        limits = config.bit_limits, config.bit_budget
        self._paying = Paying(*limits, self._goal.costs, lanes_for(count), final_iterations(config))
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

    def adopt(self, row: int, stream: np.random.Generator) -> None:
        """Have a row draw from this stream."""
        self._driver.finish()
        self.streams.append(stream)  # It must outlive its handle, wherever Ctrl-C lands.
        self._drawing.streams[row] = handles([stream])[0]
        self.streams[row] = stream
        del self.streams[len(self.steps) :]

    def draw_from(self, source: ProblemSource) -> None:
        """Take later problems from another source."""
        if self.moves or source.config.n_antennas != self.config.n_antennas:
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
        episodes, source, self._given = self.episodes, self.source, None
        if not source.uses_paper_model:
            for row in np.flatnonzero(chosen).tolist():
                channel, episodes.snr_db[row] = source.draw_one(self.streams[row])
                from_rows(episodes.by_user[row], source.config)[:] = channel
        if not len(episodes.estimates) and self.config.detector_csi == "estimate":
            episodes.errors[:] = 0  # They were a replayed problem's.
        self._begin(DRAW, chosen)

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

    def play(self, live: BoolArray, actions: Array) -> BoolArray:
        """Take a step with checked actions. Returns the rows that now have `outcomes`."""
        episodes = self.episodes  # Those that are not live are about to restart.
        codewords, bits = self.interface.chains(actions)
        episodes.repaired[:] = False
        if (listed := self.listed) is not None:  # Repair goes by the places on the list.
            limits = self._paying.limits, self._paying.budget
            codewords, bits = plain(codewords, np.int64), plain(bits, np.int64)
            repair_chains(codewords, bits, np.zeros(listed.shape), *limits, episodes.repaired)
            codewords = np.take_along_axis(listed, codewords, axis=1)
        episodes.codewords[:], episodes.bits[:] = codewords, bits
        if self.interface.powers == "agent":
            fractions = self.interface.fractions(actions, self._offered_gains())
            episodes.log_powers[:] = np.log(np.maximum(fractions, _OFF))
        self.steps[_index(live)] += 1
        self._run(PAY, live)
        return live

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

    def outcomes(self) -> Outcomes:
        """The model's score of each row's chains, in new arrays."""
        episodes, stack = self.episodes, self.stack
        chains = (episodes.codewords, episodes.bits)
        outcomes = Outcomes.of(episodes.results, self.config, stack.present)
        if self.interface.powers == "env":
            return Outcomes(
                outcomes.powers.copy(), outcomes.precoders, earned(stack, *chains, outcomes)
            )
        is_on = episodes.log_powers > np.log(_OFF) + 1
        powers, scores = outcomes.powers * is_on, earned(stack, *chains, outcomes)
        return Outcomes(powers, None, self.rescored(scores, scores.rates * is_on))

    def rescored(self, scores: Scores, rates: FloatArray) -> Scores:
        """The same watts with other rates."""
        return Scores.of(rates, scores.total_power, self.config, self.stack.present)

    def settle(self, outcomes: Outcomes) -> tuple[FloatArray, dict[str, Array]]:
        """The rewards and the info for these outcomes, be they the model's or measured."""
        episodes, scores = self.episodes, outcomes.scores
        info: dict[str, Array] = {
            "ee": scores.ee,
            "sum_rate": scores.sum_rate,
            "rates": scores.rates,
            "outage": scores.outage,
            "codewords": episodes.codewords.copy(),
            "bits": episodes.bits.copy(),
            "powers": outcomes.powers,
            "active_chains": self._count_awake(),
        }
        if outcomes.precoders is not None:
            info["precoders"] = outcomes.precoders.copy()
        if self.interface.reward == "objective":
            return scores.objective, info
        return self.interface.pay(scores.objective, self._reference()), info

    def _count_awake(self) -> IntArray:
        bits = self.episodes.bits
        if self.config.n_sleepers:
            return np.asarray(np.count_nonzero(bits, axis=1))
        return np.full(len(bits), bits.shape[1])

    def _reference(self) -> FloatArray:
        """What the `leverage` baseline earns."""
        assert self._aids is not None
        if self.config.maximizes_sum_rate and not self.stack.is_estimated:  # The kernel has it.
            return self._aids.reference / math.log(2)
        codewords = most_leverage(self.shown, self.config)
        bits = np.broadcast_to(self._aids.even_bits, codewords.shape)
        reference = earned(self.stack, codewords, bits).objective
        if (reference < 0).any():
            raise ValueError("reward='relative' is a ratio, so objective must not be negative.")
        return reference

    def observe(self) -> FloatArray:
        """A new array of all observations."""
        view = self._view()
        return view.copy() if self.interface.observation == "gains" else view

    def hints(self) -> dict[str, Array]:
        """What goes into the info beside each observation."""
        return {}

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
            assert self._aids is not None
            self._list = list_candidates(
                self._aids.features, count, self.config.n_chains, self.ages
            )
        return self._list

    def offered(self, values: Array) -> Array:
        """Of values [n, S, ...] for all codewords, those of the candidates."""
        listed = self.listed
        return values if listed is None else values[np.arange(len(listed))[:, None], listed]

    def _offered_gains(self) -> Array:
        gains = self.shown
        return gains if self.listed is None else self.offered(gains.swapaxes(1, -2)).swapaxes(1, -2)

    def of_each(self, name: str) -> Array | None:
        """Every row's value of a single environment's property, if it is one of these."""
        if name == "shown_observation":
            return self.observe()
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

    def at_the_ports(self, problem: Problem) -> Problem:
        """What hardware is fed, of a batch of one's problem."""
        return problem

    def render(self, mode: str, row: int, problem: Problem, paid: dict[str, Any]) -> Array | str:
        return render(mode, problem, paid)

    def _open(self, **options: Any) -> ProblemSource:
        return open_source(**options)

    def _view(self) -> FloatArray:
        if self.interface.observation != "gains" or self.interface.candidates:
            found = self.offered(self._aids.features) if self._aids else None
            return self.interface.view(self._offered_gains(), found)
        compressed = self.episodes.compressed
        if self.config.n_subcarriers > 1:
            by_subcarrier = from_columns(
                compressed.reshape(self._episodes.gains.shape), self.config
            )
            compressed = np.ascontiguousarray(by_subcarrier).reshape(compressed.shape)
        return compressed.view(np.float32)

    def _begin(self, job: int, chosen: BoolArray) -> None:
        episodes, rows = self.episodes, _index(chosen)
        episodes.bits[rows], episodes.repaired[rows], self.steps[rows] = 0, False, 0
        self._run(job, chosen)
        check_scales(episodes.scales[rows, None], self.config)

    def _checked_replay(self, problem: object) -> Problem:
        if not isinstance(problem, Problem):
            raise ValueError("The option 'problem' takes a Problem. Pass an array as 'channel'.")
        check_same_system(problem.config, self.config, "problem", "environment")
        return problem

    def _run(self, job: int, chosen: BoolArray) -> None:
        state = self._episodes, self._drawing, self._paying, self._aids
        self._list = None
        self._driver.run(job, chosen, serve, *state)
        self._goal.check()


def _index(chosen: BoolArray) -> BoolArray | int:
    """The mask, or for a batch of one its row, which NumPy finds several times as fast."""
    return 0 if len(chosen) == 1 and chosen[0] else chosen
