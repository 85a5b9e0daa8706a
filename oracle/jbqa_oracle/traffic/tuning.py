"""Simulated episodes that no test has, and the tuning of a rule's scheme on them."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from jbqa_env import ProblemSource, SystemConfig
from jbqa_env.runtime.compiler import Pinned
from jbqa_env.runtime.threads import breathe, thread_map
from jbqa_env.traffic.settings import Flow, TrafficSettings
from jbqa_oracle.traffic.control import Deviation, Scheme, Station, simulate
from jbqa_oracle.traffic.modes import Menu

KERNELS = Pinned()
_SEED = 4300
MOST_STEPS = 600
_FIRST_PRICES = 0.25, 1.0, 4.0  # over the scheme's own. Tuning has local optima, far apart.


class Episode(NamedTuple):
    """A channel that stands still, with the traffic on it."""

    config: SystemConfig
    menu: Menu
    flow: Flow
    n_steps: int

    @classmethod
    def drawn(
        cls,
        source: ProblemSource,
        settings: TrafficSettings,
        stream: np.random.Generator,
        reserve: float = 0.0,
    ) -> Self:
        problem, config = source.draw(stream), source.config
        gains = problem.gains[np.argsort(problem.codebook)]
        flow, steps = settings.flow_in(config), min(settings.n_steps, MOST_STEPS)
        return cls(config, Menu.of(gains, config, reserve), flow, steps)

    def cost(self, scheme: Scheme, key: int) -> float:
        """The mean over its steps, for the arrivals of this key."""
        breathe()
        start = self.menu, self.flow, scheme, Station.of(self.config), key
        return float(KERNELS.call(simulate, *start, self.n_steps, Deviation())) / self.n_steps


def tune(
    scheme: Scheme,
    knobs: Sequence[str],
    source: ProblemSource,
    settings: TrafficSettings,
    count: int = 16,
) -> dict[str, float]:
    """The values of these fields with the least cost on so many episodes, by a pattern search."""
    stream = np.random.default_rng(np.random.SeedSequence(_SEED, spawn_key=(0, 0)))
    episodes = [Episode.drawn(source, settings, stream, scheme.reserve) for _ in range(count)]
    keys = stream.integers(2**53, size=count).tolist()
    known: dict[tuple[float, ...], float] = {}

    def cost_of(values: Mapping[str, float]) -> float:
        if (point := tuple(values.values())) not in known:
            own = scheme._replace(**values)  # type: ignore[arg-type]
            costs = thread_map(lambda i: episodes[i].cost(own, keys[i]), range(count))
            known[point] = float(np.mean(np.log(np.maximum(costs, 1e-30))))
        return known[point]

    def descend(values: dict[str, float], factor: float) -> dict[str, float]:
        while True:
            before = values
            for name in knobs:
                trials = (values | {name: v} for v in _neighbors(name, values[name], factor))
                values = min([values, *trials], key=cost_of)
            if cost_of(values) > cost_of(before) - 1e-3:
                return values

    start = {name: getattr(scheme, name) for name in knobs}
    starts = [start | {"price": scheme.price * each} for each in _FIRST_PRICES]
    found = [descend(each, 2.0) for each in (starts if "price" in knobs else [start])]
    return descend(min(found, key=cost_of), 1.3)


def _neighbors(name: str, value: float, factor: float) -> list[float]:
    if name == "reserve":
        return [max(0.0, value - 1), value + 1]
    if name == "timer":
        return [float(math.floor(value / factor)), float(math.ceil(value * factor + 0.5))]
    return [float(f"{value * each:.3g}") for each in (1 / factor, factor)]
