"""Running a sweep."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import Any

from jbqa_env import open_source
from jbqa_env.base.checks import one_of, whole_number
from jbqa_env.base.outputs import PathLike
from jbqa_env.base.seeds import given_or_test
from jbqa_env.hardware.bench import Receivers, is_hardware, open_bench, receiver_record
from jbqa_env.runtime.threads import count_workers
from jbqa_env.system.variations import check_supported
from jbqa_oracle.runner.jobs import Progress, Runner
from jbqa_oracle.runner.keys import system_key
from jbqa_oracle.runner.lineup import lineup
from jbqa_oracle.runner.measuring import check_measurable, measure_runs
from jbqa_oracle.runner.problems import Drawn
from jbqa_oracle.runner.provenance import provenance
from jbqa_oracle.runner.scores import ScoreTable, check_available
from jbqa_oracle.solvers import METHODS, Solvers
from jbqa_studies.sweeps.grid import check_noise_is_chosen, checked_grid, in_words
from jbqa_studies.sweeps.result import PLOTTED, Point, SweepResult


def sweep(
    grid: Mapping[str, Iterable[Any]],
    policies: Mapping[str, Any] | None = None,
    *,
    solvers: Solvers = ("fmp", "search", "rhc"),
    samples: int = 200,
    seed: int | None = None,
    metrics: Iterable[str] = (),
    receiver: Receivers = "model",
    receiver_options: Mapping[str, Any] | None = None,
    cache: PathLike | None = None,
    best_of: int = 1,
    polish: float = 0.0,
    trust: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = lambda done, total: None,
    **options: Any,
) -> SweepResult:
    """Score methods at each value of a setting, on the same draws of users and paths.

    Args:
        grid: {setting: its values}. A second setting gives a panel for each of its values. The
            values may be a dictionary, whose keys then label them. Under a name that is no setting,
            each value is a dictionary of settings, which vary together.
        policies: Agents by name, as in `compare`.
        solvers: The solvers' names, or {name: its options}. Shares are relative to the best of
            these.
        samples: The number of channels at each point.
        seed: By default, a fixed series of test channels that no dataset or trainer draws.
        metrics: Metrics that you will ask the result for. If a point lacks one, it is refused at
            once.
        receiver, receiver_options: As in `compare`. All scores are then measured ones.
        best_of, polish, trust, cache, workers, scheduler: As in `compare`.
        progress: As in `compare`.
        options: The other settings, and the channels, as in `open_source`.

    Returns:
        A `SweepResult`, whose `save` writes a figure and tables.

    Example:
        >>> result = jbqa.sweep({"snr_db": [0, 10]}, solvers="leverage", samples=8)
        >>> [round(row["ee"], 1) for row in result.rows()]
        [9.7, 12.7]
    """
    axes = checked_grid(grid, options)
    metrics = [one_of("metric", metric, PLOTTED) for metric in metrics]
    for metric in metrics:
        check_available(metric, is_hardware(receiver))
    samples, seed = whole_number("samples", samples, 1), given_or_test(seed)
    runner = Runner(cache=cache, workers=workers, scheduler=scheduler, progress=progress)
    effort: dict[str, Any] = {"best_of": best_of, "polish": polish}
    agents, named = lineup(policies, solvers, seed=seed, trust=trust, **effort)
    if not (methods := agents + named):
        raise ValueError(f"Name at least one solver: {', '.join(METHODS)}.")
    if is_measured := is_hardware(receiver):
        check_measurable(methods)
    if "record" in (receiver_options or {}):
        raise ValueError("A recording holds one system, so a sweep takes no record.")

    with ExitStack() as stack:
        points, jobs, systems = {}, [], []
        bench, threads = None, count_workers(workers)  # One serves all points.
        for labels in itertools.product(*axes.values()):
            point = dict(zip(axes, labels, strict=True))
            settings = {k: v for name in point for k, v in axes[name][point[name]].items()}
            with _naming(f"At {in_words(point)}"):
                source = stack.enter_context(closing(open_source(**options | settings)))
                source = replace(source, config=source.config.used_with(receiver=is_measured))
                if bench is not None:
                    bench.check_fits(source.config)
                elif bench := open_bench(receiver, source.config, receiver_options, threads):
                    stack.callback(bench.close)
                if "ber" in metrics:
                    check_supported("simulate_link", source.config)
                series = Drawn(source, seed, samples, f" at {in_words(point)}")
            for method in methods:
                with _naming(f"{method.name} does not fit {in_words(point)}"):
                    jobs.append(runner.plan(series, method))
            points[series] = point
            channels = getattr(source.pool, "name", source.function) or "model"
            drawn = {"point": point, "snr_range": source.snr_range, "channels": channels}
            systems.append(drawn | system_key(source.config))
        check_noise_is_chosen([series.source for series in points])
        record = provenance(methods, seed=seed, samples=samples, points=systems, **effort)
        record |= receiver_record(receiver, receiver_options) if is_measured else {}
        if bench:
            runner.expect(bursts := samples * len(jobs))
            bench.announce(bursts)
        runs = runner.run(jobs)
        for series in points:
            if bench:
                for note in measure_runs(bench, series, runs[series], seed, runner.advance):
                    runner.note(note)

    references = tuple(each.name for each in named)
    found = [
        Point(point, ScoreTable(series.config, runs[series], references, series.problems))
        for series, point in points.items()
    ]
    values = {name: list(labels) for name, labels in axes.items()}
    return SweepResult(values, found, references, record | {"warnings": runner.notes})


@contextmanager
def _naming(what: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{what}: {error}") from None
