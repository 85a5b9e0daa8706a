"""Rules for the traffic environment, each tuned for the system and the traffic that it meets."""

import dataclasses
import itertools
import logging
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jbqa_env import Allocation, ProblemSource, SystemConfig
from jbqa_env.base.checks import one_of, real_number, refuse_swapped
from jbqa_env.interface.kinds import TRAFFIC
from jbqa_env.interface.seat import Seat, per_env
from jbqa_env.traffic.queues import ASLEEP
from jbqa_env.traffic.settings import TrafficSettings
from jbqa_oracle.traffic.control import Deviation, Scheme, Station, decide, roll_out
from jbqa_oracle.traffic.modes import Menu
from jbqa_oracle.traffic.tuned import TUNED
from jbqa_oracle.traffic.tuning import KERNELS, tune

logger = logging.getLogger("jbqa")

_WAKING = ("price", "wake_price", "timer", "reserve")
_SHORTEST = ("files_power", "tail_power", "tail_offset")
_SHORTEST_FIRST = Scheme(8.0, 0.2, 2.0, 1.0, files_power=0.5, tail_power=1.5, tail_offset=0.15)
_HORIZON = 40  # steps of a rollout


class Rule(NamedTuple):
    """A scheme, and those of its fields that are tuned. They are the rule's options."""

    scheme: Scheme
    options: tuple[str, ...]
    reads: str | None = None  # what it knows of the future


TRAFFIC_RULES = {
    "foresight": Rule(_SHORTEST_FIRST, (*_WAKING, *_SHORTEST), "arrival_key"),
    "shortest-first": Rule(_SHORTEST_FIRST, (*_WAKING, *_SHORTEST)),
    "max-weight": Rule(Scheme(1.0, 0.5, 2.0, backlog_power=1.0, caps_rates=False), _WAKING),
    "always-on": Rule(_SHORTEST_FIRST._replace(reserve=256.0), ("price", *_SHORTEST)),
}


class TrafficAgent:
    """What the rules and the learned controller do before and after they decide."""

    def __init__(self, env: Any) -> None:
        if not hasattr(env, "action_space") or per_env(env, "kind")[0] != TRAFFIC:
            raise ValueError("This agent serves queues. Give it a JBQA-Traffic-v0 environment.")
        self._env, self._seat = env, Seat(env)
        if self._seat.interface.action != "indices":
            raise ValueError("This agent brings its own powers, so it needs JBQA-Traffic-v0.")
        self._settings: TrafficSettings = per_env(env, "settings")[0]
        self._flow = self._settings.flow_in(self._seat.config)
        self._station = Station.of(self._seat.config)
        self._menus: dict[int, Menu] = {}  # by environment
        self._timers: dict[int, int] = {}  # likewise. One stops when all chains are asleep.

    def act(self, scheme: Scheme, observation: ArrayLike, looks_ahead: bool) -> Any:
        """An `Allocation`, or a list of them for a batch."""
        env, station = self._env, self._station
        places = self._seat.locate(env, observation).tolist()
        gains, backlogs, waits = (
            per_env(env, name) for name in ("shown_gains", "backlog", "waits")
        )
        keys = per_env(env, "arrival_key") if looks_ahead else None
        allocations = []
        for place in places:
            menu = self._menus.get(place)
            if menu is None or not np.array_equal(menu.gains, gains[place]):
                menu = Menu.of(gains[place], self._seat.config, scheme.reserve)
                self._menus[place] = menu
            station.backlog[:] = backlogs[place] / self._settings.file_size
            station.waits[:], station.unneeded[0] = waits[place], self._timers.get(place, 0)
            plan = Deviation() if keys is None else self._best_plan(menu, scheme, int(keys[place]))
            KERNELS.call(decide, menu, self._flow, scheme, station, *plan[1:], True)
            allocations.append(self._allocation(menu))
            self._timers[place] = station.unneeded[0]
        return allocations if np.ndim(observation) == 2 else allocations[0]

    def _best_plan(self, menu: Menu, scheme: Scheme, key: int) -> Deviation:
        """By rollouts over the true arrivals. They vary the number of chains, and the price."""
        on, waking = int(np.sum(self._station.waits != ASLEEP)), self._flow.wake_steps
        counts = range(max(on - 2, self._station.fewest), min(on + 2, self._station.most) + 1)
        plans = [Deviation(), *(Deviation(2, -1, dearness) for dearness in (0.5, 2.0))]
        plans += itertools.starmap(Deviation, itertools.product((1, waking + 3), counts))
        arguments = menu, self._flow, scheme, self._station, key, _HORIZON
        return min(plans, key=lambda plan: KERNELS.call(roll_out, *arguments, plan))

    def _allocation(self, menu: Menu) -> Allocation:
        """The mode's chains come first, and then the idle and the sleeping ones."""
        config, mode = self._seat.config, menu.mode
        n_users, n_used = mode.sizes[:2].tolist()
        beams = mode.beams[:n_used].tolist()
        beams += (beam for beam in range(config.n_chains) if beam not in beams[:n_used])
        bits = menu.idle_bits * (self._station.waits != ASLEEP)
        bits[:n_used] = mode.bits[:n_used]
        fractions = np.zeros(config.n_users)
        fractions[mode.users[:n_users]] = mode.powers[:n_users]
        return Allocation(beams[: config.n_chains], bits, fractions * config.max_power)


class TrafficRule(TrafficAgent):
    """A rule for JBQA-Traffic-v0, with the `predict` method of a trained model.

    Args:
        env: The environment that is played, single or vector, wrapped or not.
        rule: A key of `TRAFFIC_RULES`. "foresight" reads the coming arrivals from `env`.
        options: The rule's own, such as `price` or `timer`. Those that you leave out are tuned for
            this system and traffic, on simulated episodes. That takes some seconds, except at the
            settings of the suite's tasks.

    Attributes:
        options: All of the rule's options, as they were given or tuned.

    Example:
        >>> env = gym.make("JBQA-Traffic-v0")
        >>> allocation, state = jbqa.TrafficRule(env, "always-on").predict(env.reset(seed=0)[0])
        >>> allocation.bits
        array([1, 1, 1, 1, 1, 1, 1, 1])
    """

    def __init__(self, env: Any, rule: str = "shortest-first", **options: float) -> None:
        refuse_swapped(env, str, "TrafficRule(env, rule)")
        super().__init__(env)
        self.name, self.given = one_of("rule", rule, TRAFFIC_RULES), options
        self._rule = TRAFFIC_RULES[rule]
        for name, value in options.items():
            one_of(f"option of {rule}:", name, self._rule.options)
            real_number(name, value, 1e-9 if name in ("price", "tail_offset") else 0)
        fixed = {name: float(value) for name, value in options.items()}
        source = per_env(env, "source")[0]
        self.options = tuned_options(rule, fixed, source, self._settings) | fixed
        self._scheme = self._rule.scheme._replace(**self.options)  # type: ignore[arg-type]

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
    ) -> tuple[Any, None]:
        """An `Allocation`, or a list of them for a batch. Call it once in each step."""
        return self.act(self._scheme, observation, self._rule.reads is not None), None


_found: dict[Any, dict[str, float]] = {}


def tuned_options(
    rule: str, fixed: dict[str, float], source: ProblemSource, settings: TrafficSettings
) -> dict[str, float]:
    """The best values of the options that are not fixed. `foresight` has those of its base."""
    rule = "shortest-first" if rule == "foresight" else rule
    scheme, options, _ = TRAFFIC_RULES[rule]
    if not (free := [name for name in options if name not in fixed]):
        return {}
    still = dataclasses.replace(settings, speed=0.0)
    rate = float(np.max(still.arrival_rate))
    usual = TrafficSettings(arrival_rate=rate, n_steps=still.n_steps)
    is_usual = source == ProblemSource(SystemConfig(min_bits=0, n_codewords=64)) and still == usual
    if is_usual and not fixed and (rule, rate) in TUNED:
        return dict(TUNED[rule, rate])
    key = rule, *fixed.items(), source.config, still, *source.provenance().values()
    if key not in _found:
        logger.warning(f"Tuning {rule} for this system and traffic.")
        _found[key] = tune(scheme._replace(**fixed), free, source, still)  # type: ignore[arg-type]
    return _found[key]
