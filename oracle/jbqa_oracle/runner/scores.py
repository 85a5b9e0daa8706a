"""The table of scores that every result is a view of."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jbqa_env import Problem, SystemConfig, simulate_link
from jbqa_env.base.arrays import Array, FloatArray
from jbqa_env.base.checks import one_of, real_number
from jbqa_env.base.spelling import option
from jbqa_env.system.objective import jain_index, outage
from jbqa_oracle.runner.columns import Columns, allocation_in, has_own_powers
from jbqa_oracle.runner.intervals import half_interval_over_seeds
from jbqa_oracle.traffic.metrics import OF_FILES

SERVED_RATE = 0.1  # bit/s/Hz

# Every summary has these, each with its interval.
SUMMARIZED = (
    *("ee", "share", "objective", "sum_rate", "total_power", "jain", "outage"),
    *("mbit_per_joule", "all_rates_met", "users_served", "active_chains"),
)
MEASURED = ("measured_ee", "model_ee", "model_power")  # only with a receiver
OF_TRAFFIC = ("cost", *OF_FILES)  # only in episodes with queues
METRICS = (*SUMMARIZED, *MEASURED, "seconds", "outage_probability", "ber")

_LINK_SYMBOLS = 4000  # on each channel, for the bit error rate


class RunScores(dict[str, Array]):
    """One run's scores and allocations, with a row per channel. Its keys are attributes too."""

    def __getattr__(self, name: str) -> Array:
        if name not in self:
            raise AttributeError(f"The scores have no {name!r}. They have: {', '.join(self)}.")
        return self[name]


# A name in `METRICS`, or a function from a `RunScores` to a value for each channel.
Metric = str | Callable[[RunScores], ArrayLike]


class ScoreTable(dict[str, Columns]):
    """By method and column, arrays [training seeds, channels, ...] of one set of problems.

    Attributes:
        best: what each channel's shares are of: the highest objective among the `references`.
        references: the methods that `best` is taken over.
        is_measured: whether the scores were measured through a receiver.
    """

    def __init__(
        self,
        config: SystemConfig,
        runs: Mapping[str, Sequence[Columns]],
        references: Collection[str],
        problems: Callable[[range], Sequence[Problem]] | None = None,
    ) -> None:
        self.config, self._problems = config, problems
        self.references = _peers(runs, references)
        objectives = [run["objective"] for name in self.references for run in runs[name]]
        self.best: FloatArray = np.max(objectives, axis=0)
        self.is_measured = any("model_ee" in own[0] for own in runs.values())
        self._errors: dict[tuple[str, str], FloatArray] = {}
        for method, own in runs.items():
            shared = [name for name in own[0] if all(name in run for run in own)]
            self[method] = columns = {name: np.array([run[name] for run in own]) for name in shared}
            columns["own_powers"] = np.array(list(map(has_own_powers, own)))
            columns["share"] = shares_of(columns["objective"], self.best, "cost" in columns)
            columns["mbit_per_joule"] = columns["ee"] * config.sample_rate / 1e6
            if "rates" in columns:  # An episode has only its means.
                columns["jain"] = jain_index(columns["rates"][..., config.weights > 0])
                columns["all_rates_met"] = 1.0 * (columns["outage"] == 0)
                columns["users_served"] = 1.0 * (columns["rates"] >= SERVED_RATE).sum(axis=-1)
                columns["active_chains"] = 1.0 * (columns["bits"] > 0).sum(axis=-1)
                for name in ("jain", "all_rates_met", "users_served"):  # It may be unmeasured.
                    columns[name] = np.where(np.isnan(columns["ee"]), np.nan, columns[name])

    def values_of(
        self,
        method: str,
        metric: Metric,
        rate_threshold: float | None = None,
        modulation: str = "qpsk",
    ) -> FloatArray:
        """[training seeds, channels]."""
        columns = self[one_of("method", method, self)]
        if callable(metric):
            return self._applied(metric, columns)
        known = (*METRICS, *OF_TRAFFIC) if "cost" in columns else METRICS
        check_available(one_of("metric", metric, known), self.is_measured)
        if metric == "ber":
            return self._bit_errors(method, modulation)
        if metric != "outage_probability":
            return np.asarray(columns[one_of("metric", metric, columns)], float)
        if rate_threshold is not None:
            threshold = real_number("rate_threshold", rate_threshold, 0)
            return np.asarray((columns["rates"] < threshold).mean(axis=-1))
        if "min_rate" not in self.config.given:
            raise ValueError(
                f"Without min_rate, outage_probability needs {option('rate_threshold')}."
            )
        return np.asarray(outage(columns["rates"], self.config) / self.config.n_users)

    def estimate(self, method: str, metric: Metric, **options: Any) -> tuple[float, float]:
        """The mean, and half of its 95% interval. For the time, it is the median alone."""
        values = self.values_of(method, metric, **options)
        if metric == "seconds":
            timed = values[~np.isnan(values)]
            return float(np.median(timed)) if len(timed) else math.nan, math.nan
        values = values[:, self._defined(metric, values)]
        if not values.size:
            return math.nan, math.nan
        with np.errstate(invalid="ignore"):  # An objective may be minus infinity.
            return float(values.mean()), half_interval_over_seeds(values)

    def lead(self, method: str, other: str, metric: Metric, **options: Any) -> tuple[float, float]:
        """One method's mean less another's, and half of its 95% interval, paired by channel."""
        if metric == "seconds":
            raise ValueError("Only a few channels are timed, so times have no paired difference.")
        own, others = (self.values_of(name, metric, **options) for name in (method, other))
        kept = self._defined(metric, own) & self._defined(metric, others)
        own, others = own[:, kept], others[:, kept]
        return float(own.mean() - others.mean()), half_interval_over_seeds(own, others)

    def row(self, method: str, **more: tuple[float, float]) -> dict[str, Any]:
        """Each metric's mean, and as `_ci95` half of its interval. None means "does not apply".

        Args:
            more: further estimates to list.
        """
        usual = (*OF_TRAFFIC, *SUMMARIZED, *(MEASURED if self.is_measured else ()))
        estimates = {m: self.estimate(method, m) for m in usual if m in self[method]} | more
        row: dict[str, Any] = {"method": method}
        for metric, (mean, half) in estimates.items():
            row[metric], row[f"{metric}_ci95"] = or_none(mean), or_none(half)
        row["seeds"], row["samples"] = self[method]["ee"].shape
        row["share_of"] = best_of_names(self.references)
        row |= {flag: bool(np.any(self[method].get(flag))) for flag in ("own_powers", "batched")}
        return row | {"seconds": or_none(self.estimate(method, "seconds")[0])}

    def _defined(self, metric: Metric, values: FloatArray) -> Array:
        """The channels that count. One on which nobody is served has no share and no bit errors.

        An episode without files has no delay.
        """
        if metric == "share":
            return np.asarray(self.best != 0)
        return np.asarray(~np.isnan(values).any(axis=0) | (metric not in ("ber", *OF_FILES)))

    def _applied(self, function: Callable[[RunScores], ArrayLike], columns: Columns) -> FloatArray:
        runs = (
            RunScores({name: v[i].copy() for name, v in columns.items()})
            for i in range(len(columns["ee"]))
        )
        values = np.array([function(run) for run in runs], float)
        if values.shape[1:] not in ((), (len(self.best),)):
            raise ValueError(
                f"The metric returned shape {values.shape[1:]}, but must give a value for each of "
                f"{len(self.best)} channels, as scores.rates.min(axis=-1) does."
            )
        return values.reshape(len(values), -1)

    def _bit_errors(self, method: str, modulation: str) -> FloatArray:
        """Each channel's mean over the users who transmit."""
        if (method, modulation) not in self._errors:
            assert self._problems is not None
            columns, errors = self[method], np.full(self[method]["ee"].shape, np.nan)
            for row in range(len(self.best)):
                (problem,) = self._problems(range(row, row + 1))
                for seed in range(len(errors)):
                    allocation = allocation_in(columns, (seed, row))
                    ber = simulate_link(problem, allocation, modulation, _LINK_SYMBOLS, row).ber
                    errors[seed, row] = np.nan if np.isnan(ber).all() else np.nanmean(ber)
            self._errors[method, modulation] = errors
        return self._errors[method, modulation]


def check_available(metric: str, is_measured: bool) -> None:
    if metric in MEASURED and not is_measured:
        raise ValueError(f"{metric} needs hardware, such as {option('receiver', 'bit-true')}.")
    if metric == "ber" and is_measured:
        raise ValueError(f"ber is simulated with ideal converters. Leave out {option('receiver')}.")


def or_none(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


def _peers(runs: Mapping[str, Sequence[Columns]], solvers: Collection[str]) -> list[str]:
    """The solvers that have a codebook, if there are any.

    So no policy's share depends on which other policies are in the table.
    """
    return [name for name in solvers if "codewords" in runs[name][0]] or list(solvers or runs)


def best_of_names(names: Sequence[str]) -> str:
    """What a share is of, in words."""
    *others, last = names
    return f"the best of {', '.join(others)} and {last}" if others else last


def shares_of(objective: FloatArray, best: FloatArray, is_cost: bool = False) -> FloatArray:
    """The objective over the best, or the best cost over the cost, which is the negated objective.

    There is none where the divisor is zero, or negative as a user's own objective may be.
    """
    above, below = np.broadcast_arrays(*((-best, -objective) if is_cost else (objective, best)))
    return np.asarray(np.divide(above, below, np.full(objective.shape, np.nan), where=below > 0))
