"""The world of JBQA-Traffic-v0, for one episode or many."""

import dataclasses
import math
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from jbqa_env.base.array_api import abs2
from jbqa_env.base.arrays import Array, BoolArray, FloatArray
from jbqa_env.channels.sources import ConfigLike, ProblemSource, given_fields, open_source
from jbqa_env.control.power import chain_table
from jbqa_env.envs.world import Decisions, World
from jbqa_env.interface.features import features
from jbqa_env.interface.kinds import TRAFFIC
from jbqa_env.interface.observations import encode
from jbqa_env.kernels.episodes import DRAW, PAY, serve
from jbqa_env.kernels.repair import repair_chains
from jbqa_env.runtime.driver import Driver
from jbqa_env.runtime.threads import thread_map
from jbqa_env.system.beamspace import check_scales
from jbqa_env.system.config import SystemConfig
from jbqa_env.system.defaults import merged
from jbqa_env.system.objective import positive
from jbqa_env.system.problem import Problem
from jbqa_env.system.scoring import Scores
from jbqa_env.system.variations import check_supported
from jbqa_env.tracking import kernels as motion
from jbqa_env.tracking.settings import TrackingSettings
from jbqa_env.tracking.world import blank_tracks, with_all_beams
from jbqa_env.traffic import rendering
from jbqa_env.traffic.queues import ASLEEP, Queues, begin_step, count_files, end_step
from jbqa_env.traffic.settings import TrafficSettings

_SETTINGS = [spec.name for spec in dataclasses.fields(TrafficSettings) if spec.name != "n_users"]
_DESCRIBED_TOGETHER = 16  # rows, by one thread
_HIGHEST_NOTE = 10.0


class TrafficWorld(World):
    """Episodes in which every step switches chains, serves the queues, and lets files arrive."""

    kind = TRAFFIC
    reset_options = ("channel",)
    keywords = (*World.keywords, *_SETTINGS)

    def __init__(self, count: int, *args: Any, **options: Any) -> None:
        given = {name: options.pop(name) for name in _SETTINGS if name in options}
        if options.get("reward", "objective") != "objective":
            raise ValueError("With traffic, the reward is the negated cost. Leave out reward.")
        super().__init__(count, *args, **options)
        config, has_paths = self.config, self.source.uses_paper_model
        self.settings = settings = TrafficSettings(n_users=config.n_users, **given)
        if settings.speed and not has_paths:
            raise ValueError("Only the model's channels can move. Leave out speed or channels.")
        self.flow, self.n_decisions = settings.flow_in(config), settings.n_steps
        self.queues = Queues.blank(count, config.n_users, config.n_chains)
        self._episodes = self._episodes._replace(weights=np.zeros((count, config.n_users)))
        self._bits = np.zeros_like(self._episodes.bits)  # also of the chains that are still waking
        self._shares = np.zeros(self._episodes.gains.shape, np.float32)  # of each user's energy
        self._demand = np.zeros(self._episodes.strength.shape, np.float32)
        self._happened: dict[str, Array] = {}
        self._tracks = blank_tracks(config, count, has_paths)
        stride = settings.speed * settings.step_time
        wavelength = TrackingSettings(carrier_frequency=config.carrier_frequency).wavelength
        self._motion = motion.Motion(stride, stride, wavelength, settings.step_time, 0.0, 1, 1)
        self._histories = [deque[rendering.Moment](maxlen=rendering.WINDOW) for _ in range(count)]

    def _equip(self) -> None:
        super()._equip()
        self._mover = Driver(len(self.steps), self.workers)
        limits = self.config.bit_limits.copy()
        limits[0] = 0  # A chain that is not ready counts as asleep.
        self._carrying = self.control._replace(limits=limits)

    def restart(self, chosen: BoolArray) -> None:
        self._fill(chosen)
        self._set_off(chosen, self.config.n_paths * self.source.uses_paper_model)

    def replay(self, options: Mapping[str, Any]) -> None:
        if self.settings.speed:
            raise ValueError("Only the model's channels can move. Leave out speed or the channel.")
        self.episodes.by_user[0] = Problem(options["channel"], self.config).channel.T
        self._set_off(np.ones(1, bool), 0)

    def control_powers(self, due: BoolArray, is_needed: bool = True) -> None:
        """On the chains that are ready, with each user's waiting files as its weight."""
        episodes, rules = self.episodes, (self.control.limits, self.control.budget)
        repair_chains(
            episodes.codewords, episodes.bits, episodes.strength, *rules, episodes.repaired
        )
        self._bits[:] = episodes.bits
        begin_step(self.queues, self.flow.wake_steps, due, self._bits, episodes.bits)
        if is_needed:
            self._driver.run(PAY, due, serve, episodes, self._drawing, self._carrying, None)

    def delivered(self, decisions: Decisions, scores: Scores) -> Scores:
        """With the watts of the waking chains, and with the negated cost as the objective."""
        rows, watts = decisions.rows, chain_table(self.config)[1]
        total = scores.total_power + (watts[self._bits[rows]] - watts[decisions.bits]).sum(axis=1)
        cost = total + count_files(self.queues.backlog[rows]) @ self.flow.prices
        ee = scores.sum_rate / positive(total)
        return scores._replace(objective=-cost, ee=ee, total_power=total)

    def update(self, due: BoolArray, scores: Scores) -> None:
        rows, queues, size = np.flatnonzero(due), self.queues, self.settings.file_size
        ready, before = (queues.waits[rows] == 0).sum(axis=1), count_files(queues.backlog)
        delivered, arrived = np.empty(scores.rates.shape), np.empty(scores.rates.shape, np.int64)
        rates = np.ascontiguousarray(scores.rates)
        end_step(queues, self.flow, rows, self.steps, rates, delivered, arrived)
        files = count_files(queues.backlog)
        self._happened = {
            "delivered": delivered * size,
            "arrived": arrived,
            "files": files[rows],
            "backlog": queues.backlog[rows] * size,
            "total_power": scores.total_power,
            "ready_chains": ready,
            "bits": self._bits[rows],
            "active_chains": (self._bits[rows] > 0).sum(axis=1),
        }
        if self.settings.speed:
            self._move(motion.LOOK, due)
            self._show(due, due)
        else:
            self._show((files != before).any(axis=1), ((files > 0) != (before > 0)).any(axis=1))
        for place, row in enumerate(rows.tolist() if self.is_watched else ()):
            on, watts = self._happened["active_chains"][place], scores.total_power[place]
            moment = rendering.Moment(self.steps[row], files[row], on, ready[place], watts)
            self._histories[row].append(moment)

    def remarks(self, decisions: Decisions, scores: Scores) -> dict[str, Array]:
        return self._happened

    def notes(self) -> list[FloatArray]:
        backlog, waits, _ = self.queues
        if self.interface.observation == "magnitudes":  # It lists the users by their strength.
            order = np.argsort(-abs2(self.offered_gains()).sum(axis=1), kind="stable")
            backlog = np.take_along_axis(backlog, order, axis=1)
        files = count_files(backlog)
        readiness = (waits != ASLEEP) * (1 - waits / (self.flow.wake_steps + 1))
        demand, each, total = (
            np.minimum(np.log1p(counts), _HIGHEST_NOTE)
            for counts in (self.offered(self._demand), files, files.sum(axis=1, keepdims=True))
        )
        return [demand, each, (backlog - files + 1) * (files > 0), readiness, total]

    def of_each(self, name: str) -> Array | None:
        match name:
            case "channel":
                return self.episodes.by_user.mT.copy()
            case "noise_power":
                return self.config.peak_power / self.episodes.scales
            case "backlog":
                return self.queues.backlog * self.settings.file_size
            case "waits":
                return self.queues.waits.copy()
            case "arrival_key":
                return self.queues.keys + self.steps
        return super().of_each(name)

    def problem(self, row: int) -> Problem:
        """With the weights that power control has."""
        episodes = self.episodes
        config = self.config.with_weights(np.minimum(episodes.weights[row], 1e12))
        noise_power = config.peak_power / episodes.scales[row]
        return Problem.from_gains(episodes.gains[row], config, noise_power, named=True)

    def known_problem(self, row: int) -> Problem:
        return self.problem(row)

    def at_the_ports(self, rows: list[int]) -> list[Problem]:
        return [Problem.from_gains(gains, self.config) for gains in self.episodes.gains[rows]]

    def render(self, mode: str, row: int, problem: Problem, paid: dict[str, Any]) -> Array | str:
        start = rendering.Moment(0, np.zeros(self.config.n_users, np.int64), 0, 0, math.nan)
        moments = self._histories[row] or [start]
        return rendering.render(mode, moments, self.n_decisions, self.config.n_chains)

    def _open(self, config: ConfigLike | None = None, **options: Any) -> ProblemSource:
        fields: dict[str, Any] = {"min_bits": 0} | merged(given_fields(config), options)
        fields["n_codewords"] = fields.get("n_chains", SystemConfig.n_chains)
        source = open_source(**fields)
        check_supported("Traffic", source.config)
        if not source.config.chains_are_alike:
            raise ValueError(
                "Traffic needs chains that are alike, since any of them may be the one that is "
                "ready. Give one value each for min_bits and max_bits."
            )
        system = source.config.replace(n_codewords=source.config.n_antennas)
        system.warn_if_idle(["codebook"])
        return with_all_beams(source, system, options, "With traffic")

    def _set_off(self, chosen: BoolArray, n_paths: int) -> None:
        self._drawing = self._drawing._replace(n_paths=n_paths)
        self._begin(DRAW, chosen)
        self.queues.backlog[chosen], self.queues.waits[chosen] = 0, ASLEEP
        for row in np.flatnonzero(chosen).tolist():
            self.queues.keys[row] = int(self.streams[row].random() * 2**53)
            self._histories[row].clear()
        self._show(chosen, chosen)

    def _run(self, job: int, chosen: BoolArray) -> None:
        self._move(job, chosen)

    def _move(self, job: int, chosen: BoolArray) -> None:
        """Give these rows their first or their next channels, as in tracking."""
        episodes = self.episodes
        state = episodes, self._drawing, self.control, None, self._tracks, self._motion
        self._mover.run(job, chosen, motion.serve, *state)
        check_scales(episodes.scales[chosen], self.config)
        gains = episodes.gains[chosen]
        episodes.compressed[chosen] = encode(gains).view(np.complex64)
        self._shares[chosen] = (energy := abs2(gains)) / positive(energy.sum(axis=1))[:, None]

    def _show(self, recounted: BoolArray, regrouped: BoolArray) -> None:
        """Bring up to date the rows in which files have come or gone, and those in which users."""
        episodes, self._list = self.episodes, None
        weights = count_files(self.queues.backlog[recounted]) * self.config.weights
        episodes.weights[recounted] = weights
        self._demand[recounted] = (self._shares[recounted] @ weights[..., None])[..., 0]
        episodes.strength[recounted] = self._demand[recounted]
        if (side := self._side) is None:
            return

        def describe(rows: Array) -> None:
            waiting = episodes.gains[rows] * (episodes.weights[rows, None] > 0)
            side.features[rows] = features(waiting, self.config)

        rows, size = np.flatnonzero(regrouped), _DESCRIBED_TOGETHER
        thread_map(describe, [rows[i : i + size] for i in range(0, len(rows), size)], self.workers)
