"""The episodes behind every environment, and the rules by which they start and are scored."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from jbqa_env.base.arrays import Array, BoolArray, FloatArray
from jbqa_env.base.checks import checked_keywords
from jbqa_env.channels.sources import (
    KEYWORDS,
    MODEL_SETTINGS,
    ProblemSource,
    open_source,
    problem_at,
)
from jbqa_env.control.power import Outcomes, costs_of, lanes_for
from jbqa_env.envs.rendering import render
from jbqa_env.interface import CHOICES, ActionKind, Interface
from jbqa_env.interface.features import usual_excess
from jbqa_env.interface.scores import from_dials
from jbqa_env.kernels.episodes import DRAW, PAY, SHOW, Aids, Drawing, Episodes, Paying, serve
from jbqa_env.kernels.features import FEATURES
from jbqa_env.kernels.power import Results
from jbqa_env.runtime.driver import Driver
from jbqa_env.runtime.streams import handles
from jbqa_env.system.beamspace import check_scales, dft_tables, link_scale, power_shares
from jbqa_env.system.chains import ranked_even_bits
from jbqa_env.system.config import FIELDS, SystemConfig
from jbqa_env.system.problem import Problem

_OFF = 1e-100  # of P_max: a power of zero has no logarithm

# These shape only the gains, which an agent observes, so a replayed problem may differ in them.
_SETTINGS_BEHIND_THE_GAINS = frozenset(
    {"n_antennas", "snr_db", "noise_dbm", "codebook", *MODEL_SETTINGS}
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

    def __init__(self, count: int, workers: int, action: ActionKind, **options: Any) -> None:
        checked_keywords(options, (*KEYWORDS, *CHOICES, *self.keywords))
        choices = {name: options.pop(name) for name in CHOICES if name in options}
        self.source = self._open(**options)
        self.config = config = self.source.config
        self.interface = Interface(config, action, notes=self.notes, **choices)
        self.workers, self.horizon = workers, 1
        self.is_watched = False  # whether it is to keep what a rendering needs
        self.steps = np.zeros(count, np.int64)
        self.streams = [np.random.default_rng() for _ in range(count)]
        self._episodes = _blank_episodes(self.interface, count)
        self._drawing = _drawing(self.source, self.streams)
        self._paying = Paying(
            config.bit_limits,
            config.bit_budget,
            costs_of(config),
            lanes_for(count),
        )
        self._aids = _aids(self.interface, count)
        self._driver = Driver(count, workers)

    def __getstate__(self) -> dict[str, Any]:
        self._driver.finish()
        return vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._drawing = _drawing(self.source, self.streams)  # The streams have new addresses.
        self._driver = Driver(len(self.steps), self.workers)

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
        episodes, pool = self.episodes, self.source.pool
        if pool is not None:
            for row in np.flatnonzero(chosen):
                episodes.by_user[row] = pool.draw(self.streams[row])
        self._begin(DRAW, chosen)

    def replay(self, option: str, value: Any) -> Problem | None:
        """Start a batch of one as a reset option asks. Returns its problem, if that is to stay."""
        if option == "channel":
            problem = self.source.draw(self.streams[0], value)
        else:
            problem = self._checked_replay(value)
        self.episodes.gains[0], self.episodes.scales[0] = problem.gains, 1
        self._begin(SHOW, np.ones(1, bool))
        return problem

    def play(self, live: BoolArray, actions: Array) -> BoolArray:
        """Take a step with checked actions. Returns the rows that now have `outcomes`."""
        episodes = self.episodes  # Those that are not live are about to restart.
        episodes.codewords[:], episodes.bits[:] = self.interface.chains(actions)
        episodes.repaired[:] = False
        if self.interface.powers == "agent":
            fractions = from_dials(actions[:, 2 * self.config.n_codewords :])
            episodes.log_powers[:] = np.log(np.maximum(fractions, _OFF))
        self.steps[_index(live)] += 1
        self._run(PAY, live)
        return live

    def outcomes(self) -> Outcomes:
        """The model's score of each row's chains, in new arrays."""
        outcomes = Outcomes.of(self.episodes.results, self.config)
        if self.interface.powers == "env":
            return Outcomes(outcomes.powers.copy(), *outcomes[1:])
        is_on = self.episodes.log_powers > np.log(_OFF) + 1
        powers, objective, sum_rate, total_power = outcomes
        heard = is_on.any(axis=1)
        return Outcomes(powers * is_on, objective * heard, sum_rate * heard, total_power)

    def settle(self, outcomes: Outcomes) -> tuple[FloatArray, dict[str, Array]]:
        """The rewards and the info for these outcomes, be they the model's or measured."""
        episodes = self.episodes
        info: dict[str, Array] = {
            "ee": outcomes.sum_rate / outcomes.total_power,
            "sum_rate": outcomes.sum_rate,
            "codewords": episodes.codewords.copy(),
            "bits": episodes.bits.copy(),
            "powers": outcomes.powers,
        }
        if self.config.n_user_antennas > 1:
            info["precoders"] = episodes.results.precoders.copy()
        if self._aids is None:
            return outcomes.objective, info
        return self.interface.pay(outcomes.objective, self._aids.reference / math.log(2)), info

    def observe(self) -> FloatArray:
        """A new array of all observations."""
        view = self._view()
        return view.copy() if self.interface.observation == "gains" else view

    def hints(self) -> dict[str, Array]:
        """What goes into the info beside each observation."""
        return {}

    @property
    def shown(self) -> Array:
        """The gains [n, S, K] that the observations describe."""
        return self.episodes.gains

    def of_each(self, name: str) -> Array | None:
        """Every row's value of a single environment's property, if it is one of these."""
        if name == "shown_observation":
            return self.observe()
        return self.shown.copy() if name == "shown_gains" else None

    def problem(self, row: int) -> Problem:
        channel, snr_db = self.episodes.by_user[row].T, self.episodes.snr_db[row]
        return problem_at(channel, self.source.config, snr_db)

    def at_the_ports(self, problem: Problem) -> Problem:
        """What hardware is fed, of a batch of one's problem."""
        return problem

    def render(self, mode: str, row: int, problem: Problem, paid: dict[str, Any]) -> Array | str:
        return render(mode, problem, paid)

    def _open(self, **options: Any) -> ProblemSource:
        return open_source(**options)

    def _view(self) -> FloatArray:
        if self.interface.observation == "gains":
            return self.episodes.compressed.view(np.float32)
        return self.interface.view(self.shown, self._aids and self._aids.features)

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
        self._driver.run(job, chosen, serve, *state)


def _index(chosen: BoolArray) -> BoolArray | int:
    """The mask, or for a batch of one its row, which NumPy finds several times as fast."""
    return 0 if len(chosen) == 1 and chosen[0] else chosen


def _blank_episodes(interface: Interface, count: int) -> Episodes:
    config = interface.config
    chains, beams = (count, config.n_chains), (count, config.n_codewords, config.n_streams)
    return Episodes(
        by_user=np.zeros((count, config.n_streams, config.n_antennas), complex),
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
    )


def _aids(interface: Interface, count: int) -> Aids | None:
    config = interface.config
    described = count * (interface.observation == "features")
    referred = count * (interface.reward == "relative")
    if not (described or referred):
        return None
    features = np.zeros((described, config.n_codewords, len(FEATURES)), np.float32)
    return Aids(features, np.ones(referred), ranked_even_bits(config), usual_excess(config))


def _drawing(source: ProblemSource, streams: Sequence[np.random.Generator]) -> Drawing:
    config = source.config
    return Drawing(
        handles(streams),
        config.n_paths if source.pool is None else 0,
        config.n_user_antennas,
        config.min_distance,
        config.cell_radius,
        config.shadowing_db,
        np.array(source.snr_range or (), float),
        *dft_tables(config.n_antennas, config.n_codewords, config.codebook),
        link_scale(config),
        power_shares(config),
    )
