"""The world of JBQA-Tracking-v1, for one episode or many."""

import copy
import dataclasses
import math
from collections import deque
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from jbqa_env.base.arrays import Array, BoolArray, ComplexArray, FloatArray, IntArray
from jbqa_env.base.checks import NoEffectWarning, warn
from jbqa_env.channels.sources import ConfigLike, ProblemSource, given_fields, open_source
from jbqa_env.envs.world import Decisions, World
from jbqa_env.interface.kinds import TRACKING
from jbqa_env.kernels.episodes import DRAW, PAY
from jbqa_env.system.beamspace import check_scales
from jbqa_env.system.chains import even_bits
from jbqa_env.system.config import SystemConfig
from jbqa_env.system.defaults import merged
from jbqa_env.system.problem import Problem
from jbqa_env.system.scoring import Scores
from jbqa_env.system.stack import Stack
from jbqa_env.system.variations import check_supported
from jbqa_env.tracking import rendering
from jbqa_env.tracking.frames import Clip, Routes, checked_clip
from jbqa_env.tracking.kernels import LOOK, Motion, Tracks, serve
from jbqa_env.tracking.knowledge import as_notes, on_all_beams
from jbqa_env.tracking.settings import TrackingSettings

FORESIGHT = 200  # steps, so that looking ahead in a very long episode fits in memory

_SETTINGS = [spec.name for spec in dataclasses.fields(TrackingSettings)]


class TrackingWorld(World):
    """Episodes in which every step moves the channel, pays, and measures the chosen beams."""

    kind = TRACKING
    reset_options = ("channels",)
    keywords = (*World.keywords, *_SETTINGS)

    def __init__(self, count: int, *args: Any, **options: Any) -> None:
        given = {name: options.pop(name) for name in _SETTINGS if name in options}
        given.setdefault("power_csi", "true")  # Each id sets it, but a stored spec of v0 may not.
        if "speed" in given and given.get("speed_range") is not None:
            raise ValueError("Give speed or speed_range, not both.")
        if "carrier_frequency" in given:  # The system has it too.
            options["carrier_frequency"] = TrackingSettings(**given).carrier_frequency
        super().__init__(count, *args, **options)
        given["carrier_frequency"] = self.config.carrier_frequency
        self.settings = settings = TrackingSettings(**given)
        self.n_decisions, pool = settings.n_steps, self.source.pool
        self._routes = None if pool is None else Routes(pool, settings.n_steps)
        for name in ("speed", "speed_range", "carrier_frequency") if pool is not None else ():
            if getattr(settings, name) != getattr(TrackingSettings, name):
                warn(
                    f"{name} has no effect, because the frames have their own motion.",
                    NoEffectWarning,
                )
        self._clips: dict[int, Clip] = {}  # by row, unless the model moves them
        self._tracks = blank_tracks(self.config, count, pool is None)
        low, high = settings.speed_range or (settings.speed, settings.speed)
        self._motion = Motion(
            low * settings.step_time,
            high * settings.step_time,
            settings.wavelength,
            settings.step_time,
            settings.blockage_rate,
            settings.n_pilots,
            max(1, self.config.bit_budget // self.config.n_chains),
            settings.power_csi == "measured" and self.interface.powers == "env",
        )
        self._equip()
        self._histories = [deque[rendering.Moment](maxlen=rendering.WINDOW) for _ in range(count)]

    def _planned_for(self) -> SystemConfig:
        """Pilots give an estimate, so minimum rates get the margin for an error of 1 / n_pilots."""
        config, motion = self.config, vars(self).get("_motion")
        if not (config.min_rate and motion and motion.plans_on_pilots):
            return config
        error_db = max(-100, -10 * math.log10(motion.n_pilots))
        return config.restore(config.given | {"csi_error_db": error_db, "detector_csi": "true"})

    @property
    def tracks(self) -> Tracks:
        self._driver.finish()
        return self._tracks

    def restart(self, chosen: BoolArray) -> None:
        if self._routes is None:
            self._clips.clear()
        else:
            for row in np.flatnonzero(chosen).tolist():
                self._clips[row] = self._routes.draw(self.streams[row])
        self._set_off(chosen)

    def replay(self, options: Mapping[str, Any]) -> None:
        clip = checked_clip(options["channels"], self.config, self.n_decisions)
        is_needed = self.config.snr_db is not None or self.interface.reward == "relative"
        if is_needed and not clip.by_user(0).any():
            raise ValueError(
                "Frame 0 is all zero, but snr_db sets the noise from it, and a relative reward its "
                "reference. Start at a frame in which a user is heard."
            )
        self._clips[0] = clip
        self._set_off(np.ones(1, bool))

    def advance(self, due: BoolArray) -> None:
        self._load_frames(due, self.steps)

    def control_powers(self, due: BoolArray, is_needed: bool = True) -> None:
        """The same kernel first moves the model's users, and listens to the chosen beams."""
        super().control_powers(due)
        check_scales(self.episodes.scales[due], self.config)

    def delivered(self, decisions: Decisions, scores: Scores) -> Scores:
        if not self.settings.switch_time:
            return scores
        kept = 1 - self.settings.switch_time * self.tracks.switched[decisions.rows, None]
        present = decisions.stack.present
        return Scores.of(kept * scores.rates, scores.total_power, self.config, present)

    def update(self, due: BoolArray, scores: Scores | None = None) -> None:
        for row in np.flatnonzero(due).tolist() if self.is_watched else ():
            self._histories[row].append(self._moment(row))

    @property
    def stack(self) -> Stack:
        stack = super().stack
        return stack._replace(gains=self.tracks.measured) if self._motion.plans_on_pilots else stack

    def reference(self, decisions: Decisions) -> FloatArray:
        """That of frame 0, which holds for the episode."""
        assert self._side is not None
        return self._side.reference[decisions.rows] / math.log(2)

    def notes(self) -> list[FloatArray]:
        return as_notes(self.offered(self.ages), self.offered(self.tracks.bits), self.config)

    @property
    def shown(self) -> ComplexArray:
        return self.tracks.measured

    @property
    def ages(self) -> IntArray:
        return self.tracks.ages

    def of_each(self, name: str) -> Array | None:
        match name:
            case "channel":
                return self.episodes.by_user.mT.copy()
            case "noise_power":
                return self.config.peak_power / self.episodes.scales
            case "true_gains":
                return self.episodes.gains.copy()
            case "coming_gains":
                return self._look_ahead()
            case "future_gains":
                return self._look_far_ahead()
            case "steps_left":
                return self.n_decisions - self.steps
            case "speed":
                return self.tracks.strides / self.settings.step_time
        return super().of_each(name)

    def problem(self, row: int) -> Problem:
        noise_power = self.config.peak_power / self.episodes.scales[row]
        return Problem.from_gains(self.episodes.gains[row], self.config, noise_power, named=True)

    def known_problem(self, row: int) -> Problem:
        problem = Problem.from_gains(self.tracks.measured[row], self.config)
        return problem.seeded_by(str(self.streams[row].bit_generator.state))

    def at_the_ports(self, rows: list[int]) -> list[Problem]:
        # The loudest port sets the full scale, so the others would leak into the reward.
        chosen = self.episodes.gains[rows] * (self.tracks.bits[rows, :, None] > 0)
        return [Problem.from_gains(gains, self.config) for gains in chosen]

    def render(self, mode: str, row: int, problem: Problem, paid: dict[str, Any]) -> Array | str:
        moments = self._histories[row] or [self._moment(row)]
        return rendering.render(mode, moments, self.n_decisions, paid.get("ee"))

    def _open(self, config: ConfigLike | None = None, **options: Any) -> ProblemSource:
        # A config's own n_codewords is mostly the default. This one fits any number of antennas.
        fields = merged(given_fields(config), options)
        fields["n_codewords"] = fields.get("n_chains", SystemConfig.n_chains)
        if fields.get("n_subcarriers", 1) != 1:  # before any file is asked for subcarriers
            check_supported("Tracking", SystemConfig(n_subcarriers=fields["n_subcarriers"]))
        # The pilots are an estimate, so a margin has an effect here without csi_error_db.
        margin = {"rate_margin": fields.pop("rate_margin")} if "rate_margin" in fields else {}
        source = open_source(timed=True, **fields)
        system = SystemConfig.restore(on_all_beams(source.config).given | margin)
        system.warn_if_idle(["codebook"])
        return with_all_beams(source, system, options, "In tracking")

    def _set_off(self, chosen: BoolArray) -> None:
        self._load_frames(chosen, np.zeros_like(self.steps))
        self._begin(DRAW, chosen)
        for row in np.flatnonzero(chosen):
            self._histories[row].clear()
        self.update(chosen)

    def _load_frames(self, chosen: BoolArray, steps: Array) -> None:
        by_user = self.episodes.by_user
        self._drawing = self._drawing._replace(n_paths=0 if self._clips else self.config.n_paths)
        for row, clip in self._clips.items():
            if chosen[row]:
                by_user[row] = clip.by_user(steps[row])

    def _look_ahead(self) -> ComplexArray:
        """The gains that the next step will be scored on."""
        return self._twin()._step_alone(LOOK)

    def _look_far_ahead(self) -> Array:
        """For each row, the gains [steps, N, K] of its remaining steps, up to `FORESIGHT`."""
        twin, counts = self._twin(), np.minimum(self.n_decisions - self.steps, FORESIGHT)
        # Measurements draw from the channel's stream, so the twin has to take whole steps.
        twin.episodes.codewords[:] = np.arange(self.config.n_chains)
        twin.episodes.bits[:] = even_bits(self.config)
        frames = np.empty((counts.max(), *self.episodes.gains.shape), complex)
        for frame in frames:
            frame[:] = twin._step_alone(PAY)
        by_row = np.empty(len(counts), object)
        for row, count in enumerate(counts):
            by_row[row] = frames[:count, row]
        return by_row

    def _twin(self) -> Self:
        """A copy whose steps leave this batch as it is."""
        twin = copy.copy(self)
        private = self._episodes, self._tracks, self._side, self.steps, self.streams
        twin._episodes, twin._tracks, twin._side, twin.steps, streams = copy.deepcopy(private)
        twin.__setstate__({"streams": streams, "workers": 1})
        return twin

    def _step_alone(self, job: int) -> ComplexArray:
        """Move the episodes that are not over to their next frames, and return all gains."""
        live = self.steps < self.n_decisions
        self.steps += live
        self._load_frames(live, self.steps)
        self._run(job, live)
        return self.episodes.gains

    def _moment(self, row: int) -> rendering.Moment:
        gains, tracks = self.episodes.gains[row], self.tracks
        return rendering.Moment.of(int(self.steps[row]), gains, tracks.ages[row], tracks.bits[row])

    def _run(self, job: int, chosen: BoolArray) -> None:
        self._list = None
        state = self._episodes, self._drawing, self.control, self._side, self._tracks, self._motion
        self._driver.run(job, chosen, serve, *state)


def with_all_beams(
    source: ProblemSource, system: SystemConfig, options: Mapping[str, Any], where: str
) -> ProblemSource:
    """The source with this system, unless the options ask for fewer codewords than beams."""
    if options.get("n_codewords", system.n_antennas) != system.n_antennas:
        raise ValueError(
            f"{where}, all {system.n_antennas} DFT beams are codewords, since the strongest are "
            "not known or not enough. Leave out n_codewords."
        )
    return dataclasses.replace(source, config=system)


def blank_tracks(config: SystemConfig, count: int, has_paths: bool) -> Tracks:
    users, beams = (count, config.n_users), (count, config.n_antennas)
    n_paths = config.n_paths * has_paths
    return Tracks(
        uniforms=np.zeros((*users, 1 + n_paths, 3)),
        headings=np.zeros((*users, n_paths), complex),
        strides=np.zeros(count),
        fades=np.zeros((*users, 2)),
        measured=np.zeros((*beams, config.n_users), complex),
        ages=np.zeros(beams, np.int64),
        bits=np.zeros(beams, np.int64),
        switched=np.zeros(count, bool),
    )
