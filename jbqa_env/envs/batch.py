"""The episodes behind every environment, and the rules by which they start and are scored."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from jbqa_env.base.arrays import Array, BoolArray, FloatArray, IntArray, plain
from jbqa_env.base.checks import checked_keywords
from jbqa_env.base.memory import check_memory
from jbqa_env.channels.channel_model import band_of, from_rows
from jbqa_env.channels.sources import (
    KEYWORDS,
    MODEL_SETTINGS,
    ProblemSource,
    open_source,
    problem_at,
)
from jbqa_env.control.power import (
    Goal,
    Outcomes,
    control_powers,
    final_iterations,
    lanes_for,
    true_outcomes,
)
from jbqa_env.envs.rendering import render
from jbqa_env.interface import OPTIONS, ActionKind, Interface
from jbqa_env.interface.candidates import list_candidates
from jbqa_env.interface.features import most_leverage, usual_excess
from jbqa_env.kernels.episodes import DRAW, PAY, SHOW, Aids, Drawing, Episodes, Paying, serve
from jbqa_env.kernels.features import FEATURES
from jbqa_env.kernels.power import Results
from jbqa_env.kernels.repair import repair_chains
from jbqa_env.runtime.driver import Driver
from jbqa_env.runtime.streams import handles
from jbqa_env.system.beamspace import (
    band_shares,
    check_scales,
    dft_tables,
    from_columns,
    link_scale,
    to_columns,
)
from jbqa_env.system.chains import ranked_even_bits
from jbqa_env.system.config import FIELDS, SystemConfig
from jbqa_env.system.objective import outage
from jbqa_env.system.problem import Problem

_OFF = 1e-100  # of P_max: a power of zero has no logarithm

# These shape only the gains, which an agent observes, so a replayed problem may differ in them.
_SETTINGS_BEHIND_THE_GAINS = frozenset(
    {"n_antennas", "snr_db", "noise_dbm", "codebook", "csi_error_db", *MODEL_SETTINGS}
)


class Batch:
    """Episodes of one channel and one decision, with a random stream each.

    This holds an environment's rules, and its subclasses those of the others. A single environment
    is a batch of one, so it cannot differ from a native vector env.
    """

    notes: ClassVar[int] = 0  # as in `Interface`
    moves: ClassVar[bool] = False  # whether the world goes on, so that the last step truncates
    may_retry: ClassVar[bool] = True  # whether a single environment can take its last step again
    keywords: ClassVar[tuple[str, ...]] = ("receiver", "receiver_options", "render_mode")
    reset_options: ClassVar[tuple[str, ...]] = ("channel", "problem")

    _list: IntArray | None = None  # `listed`, until the state changes

    def __init__(self, count: int, workers: int, action: ActionKind, **options: Any) -> None:
        checked_keywords(options, (*KEYWORDS, *OPTIONS, *self.keywords))
        choices = {name: options.pop(name) for name in OPTIONS if name in options}
        self.source = self._open(**options)
        self.config = config = self.source.config
        self.interface = Interface(config, action, notes=self.notes, **choices)
        _check_size(config, count)
        self.workers, self.horizon = workers, 1
        self.is_watched = False  # whether it is to keep what a rendering needs
        self.steps = np.zeros(count, np.int64)
        self.streams = [np.random.default_rng() for _ in range(count)]
        self._episodes = _blank_episodes(self.interface, count)
        self._aids = _aids(self.interface, count)
        self._posed: dict[int, Problem] = {}  # the rows whose gains the kernels did not compute
        self._scored = np.zeros(count, bool)  # by the latest step
        self._equip()

    def _equip(self) -> None:
        """Make what holds addresses, and so cannot be copied."""
        config, count = self.config, len(self.steps)
        self._goal, self._drawing = Goal(config), _drawing(self.source, self.streams)
        limits = config.bit_limits, config.bit_budget
        self._paying = Paying(*limits, self._goal.costs, lanes_for(count), final_iterations(config))
        self._driver = Driver(count, self.workers, config.n_subcarriers)

    def __getstate__(self) -> dict[str, Any]:
        self._driver.finish()
        return {name: value for name, value in vars(self).items() if name != "_goal"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_posed" not in vars(self):  # It was pickled by a release without the variations.
            blank = _blank_episodes(self.interface, len(self.steps))
            results = self._episodes.results._replace(rates=blank.results.rates)
            self._episodes = self._episodes._replace(results=results, noise=blank.noise)
            self._posed, self._scored = {}, np.zeros(len(self.steps), bool)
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
        self._check_fits(source.config, "source")
        self.episodes.snr_db[:] = np.array(source.config.snr_db, float)
        self.source, self._drawing = source, _drawing(source, self.streams)

    def restart(self, chosen: BoolArray) -> None:
        """Give the chosen rows a new problem."""
        episodes, source, config = self.episodes, self.source, self.source.config
        if config.csi_error_db is not None or not config.has_orthogonal_beams:
            for row in np.flatnonzero(chosen).tolist():
                self._pose(row, source.draw(self.streams[row]))
            self._begin(SHOW, chosen)
            return
        if self._posed:
            self._posed = {row: kept for row, kept in self._posed.items() if not chosen[row]}
        if not source.uses_paper_model:
            for row in np.flatnonzero(chosen).tolist():
                from_rows(episodes.by_user[row], config)[:] = source.draw_channel(self.streams[row])
        self._begin(DRAW, chosen)

    def replay(self, option: str, value: Any) -> Problem | None:
        """Start a batch of one as a reset option asks. Returns its problem, if that is to stay."""
        if option == "channel":
            problem = self.source.draw(self.streams[0], value)
        else:
            problem = self._checked_replay(value)
        self._pose(0, problem)
        self._begin(SHOW, np.ones(1, bool))
        return problem

    def _pose(self, row: int, problem: Problem) -> None:
        episodes, self._posed[row] = self.episodes, problem
        episodes.gains[row], episodes.scales[row] = to_columns(problem.gains[None])[0], 1
        if problem.beam_noise is not None:
            episodes.noise[row] = problem.beam_noise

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

    def outcomes(self) -> Outcomes:
        """The model's score of each row's chains, in new arrays."""
        episodes = self.episodes
        outcomes = Outcomes.of(episodes.results, self.config)
        if self.interface.powers == "agent":
            is_on = episodes.log_powers > np.log(_OFF) + 1
            outcomes = outcomes.with_powers(outcomes.powers * is_on)
            outcomes = self._on_the_truth(outcomes, episodes.codewords, episodes.bits)
            return outcomes.rescored(
                outcomes.rates * is_on, self.config, self.present, self._scored
            )
        outcomes = outcomes.with_powers(outcomes.powers.copy())
        if self._is_scored_by_kernel:
            return outcomes
        return self._on_the_truth(outcomes, episodes.codewords, episodes.bits)

    def settle(self, outcomes: Outcomes) -> tuple[FloatArray, dict[str, Array]]:
        """The rewards and the info for these outcomes, be they the model's or measured."""
        episodes = self.episodes
        info: dict[str, Array] = {
            "ee": outcomes.sum_rate / outcomes.total_power,
            "sum_rate": outcomes.sum_rate,
            "rates": outcomes.rates,
            "outage": outage(outcomes.rates, self.config),
            "codewords": episodes.codewords.copy(),
            "bits": episodes.bits.copy(),
            "powers": outcomes.powers,
        }
        if self.config.n_user_antennas > 1:
            info["precoders"] = episodes.results.precoders.copy()
        if self.interface.reward == "objective":
            return outcomes.objective, info
        return self.interface.pay(outcomes.objective, self._reference()), info

    @property
    def present(self) -> BoolArray | bool:
        """[n, K] as `Problem.present`, where the objective depends on it."""
        if self.config.maximizes_sum_rate:
            return True
        by_user = self.episodes.by_user
        heard = np.reshape(by_user.any(axis=2), (len(by_user), -1, self.config.n_users))
        present = np.asarray(heard.any(axis=1))
        for row, problem in self._posed.items():
            present[row] = problem.present
        return present

    @property
    def _is_scored_by_kernel(self) -> bool:
        """Whether the value that power control has climbed to is the very score."""
        is_known = not (self._posed and any(each.is_estimated for each in self._posed.values()))
        return is_known and self.config.maximizes_sum_rate

    def _on_the_truth(self, outcomes: Outcomes, codewords: IntArray, bits: IntArray) -> Outcomes:
        """What decisions that were made on the gains earn on the true channels."""
        rates, posed = outcomes.rates.copy(), self._posed
        if rows := [row for row in posed if posed[row].is_estimated and self._scored[row]]:
            decisions = codewords[rows], bits[rows], outcomes.powers[rows]
            rates[rows] = true_outcomes([posed[row] for row in rows], *decisions).rates
        return outcomes.rescored(rates, self.config, self.present, self._scored)

    def _reference(self) -> FloatArray:
        """What the `leverage` baseline earns."""
        assert self._aids is not None
        if self._is_scored_by_kernel:
            return self._aids.reference / math.log(2)
        episodes, config = self.episodes, self.config
        gains = from_columns(episodes.gains, config)
        codewords = most_leverage(gains, config)
        bits = np.broadcast_to(self._aids.even_bits, codewords.shape)
        outcomes = control_powers(gains, codewords, bits, config, noise=episodes.noise)
        reference = self._on_the_truth(outcomes, codewords, bits).objective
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
        if name == "shown_noise":
            return self.episodes.noise.copy()
        return self.shown.copy() if name == "shown_gains" else None

    def problem(self, row: int) -> Problem:
        if (posed := self._posed.get(row % len(self.steps))) is not None:
            return posed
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
        self._check_fits(problem.config, "problem")
        return problem

    def _check_fits(self, config: SystemConfig, owner: str) -> None:
        for name in FIELDS:
            theirs = getattr(config, name)
            if name not in _SETTINGS_BEHIND_THE_GAINS and theirs != getattr(self.config, name):
                raise ValueError(
                    f"The {owner} has {name}={theirs!r}, but this environment has "
                    f"{getattr(self.config, name)!r}. Make it with config={owner}.config."
                )

    def _run(self, job: int, chosen: BoolArray) -> None:
        state = self._episodes, self._drawing, self._paying, self._aids
        self._scored, self._list = chosen if job == PAY else self._scored, None
        self._driver.run(job, chosen, serve, *state)
        self._goal.check()


def _index(chosen: BoolArray) -> BoolArray | int:
    """The mask, or for a batch of one its row, which NumPy finds several times as fast."""
    return 0 if len(chosen) == 1 and chosen[0] else chosen


def _check_size(config: SystemConfig, count: int) -> None:
    columns = config.n_subcarriers * config.n_streams
    size = count * columns * (16 * config.n_antennas + 40 * config.n_codewords)
    check_memory(size, f"{count:,} environments", "Lower num_envs or n_subcarriers.")


def _blank_episodes(interface: Interface, count: int) -> Episodes:
    config = interface.config
    columns = config.n_subcarriers * config.n_streams
    chains, beams = (count, config.n_chains), (count, config.n_codewords, columns)
    correlated = 0 if config.has_orthogonal_beams else config.n_codewords
    return Episodes(
        by_user=np.zeros((count, columns, config.n_antennas), complex),
        snr_db=np.full(count, config.snr_db, float),
        scales=np.zeros(count),
        gains=np.zeros(beams, complex),
        compressed=np.zeros(beams, np.complex64).reshape(count, -1),
        strength=np.zeros(beams[:2]),
        codewords=np.zeros(chains, np.int64),
        bits=np.zeros(chains, np.int64),
        log_powers=np.zeros((count * (interface.powers == "agent"), config.n_users)),
        repaired=np.zeros(count, bool),
        results=Results.blank(count, config.n_users, config.n_user_antennas),
        noise=np.zeros((count, correlated, correlated), complex),
    )


def _aids(interface: Interface, count: int) -> Aids | None:
    config = interface.config
    described = count * (interface.observation == "features" or bool(interface.candidates))
    if not (described or interface.reward == "relative"):
        return None
    referred = count * (interface.reward == "relative" and config.objective is None)
    features = np.zeros((described, config.n_codewords, len(FEATURES)), np.float32)
    return Aids(features, np.ones(referred), ranked_even_bits(config), usual_excess(config))


def _drawing(source: ProblemSource, streams: Sequence[np.random.Generator]) -> Drawing:
    config = source.config
    return Drawing(
        handles(streams),
        config.n_paths if source.uses_paper_model else 0,
        config.n_user_antennas,
        config.min_distance,
        config.cell_radius,
        config.shadowing_db,
        np.array(source.snr_range or (), float),
        *dft_tables(config.n_antennas, config.n_codewords, config.codebook),
        link_scale(config),
        band_shares(config),
        band_of(config),
    )
