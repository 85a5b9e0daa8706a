import itertools
import json
import textwrap
from typing import Annotated, Any

import numpy as np
import typer
from rich.table import Table

from jbqa_cli import options
from jbqa_cli.terminal import print_table, progress_bar
from jbqa_env import Problem, open_source
from jbqa_env.base.arrays import IntArray
from jbqa_env.channels.sources import problem_at
from jbqa_env.runtime.threads import count_workers, listening, thread_map
from jbqa_env.system.scoring import Scores

_SOLVERS = (  # Importing their table would slow every command down.
    "fmp, search, exact, best-action, shrinkage, fmp-reference, genetic, qafas, greedy-capacity, "
    "interference-aware, max-magnitude, leverage, mmsqe-ba, shc, shc-search, rhc, phc, fdc, "
    "eigenbeam"
)


@options.with_system_flags
def solve(
    file: Annotated[str, typer.Argument(help="A file of channels, or munich.")],
    method: Annotated[str, typer.Option(help=f"One of {_SOLVERS}, or module:function.")] = "fmp",
    key: options.Key = None,
    axes: options.Axes = None,
    samples: Annotated[int, typer.Option(min=1, help="Problems to take from the file.")] = 1,
    seed: Annotated[
        int | None, typer.Option(min=0, help="Seed. Default: a dataset's own, or else 0.")
    ] = None,
    option: options.SolverOptions = None,
    workers: options.Workers = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print a JSON list, not a table.")
    ] = False,
    *,
    settings: options.Settings,
) -> None:
    """Find allocations for the channels in a file. A JBQA dataset's settings are the defaults."""
    import jbqa_oracle
    from jbqa_datasets import is_dataset, open_dataset

    source = open_source(channels=file, key=key, axes=axes, **settings)
    data = open_dataset(file) if is_dataset(file) else None
    if seed is None:
        seed = 0 if data is None else data.settings["seed"]
    series = enumerate(source.distinct(samples, seed))
    solver_options = options.parse_solvers(method, option).get(method, {})

    def solve_one(entry: tuple[int, tuple[int, IntArray, Problem]]) -> dict[str, Any]:
        (number, (sample, users, problem)), parts = entry, list[float]()
        if data is not None and data.snr_range == list(source.snr_range or ()):
            problem = problem_at(problem.channel, problem.config, data[sample]["snr_db"])

        def advance(part: float) -> None:
            parts.append(part)
            bar.advance(part)

        with listening(advance):
            solution = jbqa_oracle.solve(problem, method, seed, **solver_options)
        bar.advance(1 - sum(parts))
        names = (*Scores._fields, "converged", "upper_bound")
        arrays = {k: v for k, v in vars(solution.allocation).items() if k != "combiner"}
        precoders = arrays.pop("_precoders", None)
        if precoders is not None:  # JSON has no complex numbers.
            arrays["precoders"] = np.stack([precoders.real, precoders.imag], axis=-1)
        if "codewords" in arrays:
            arrays["dft_columns"] = problem.codebook[arrays["codewords"]]
        values = {name: getattr(solution, name) for name in names} | arrays
        # A pool that is one set of users has no samples of its own, so its draws are counted.
        is_drawn = source.pool is not None and len(source.pool.channels) == 1
        values |= {"sample": number if is_drawn else sample, "users": users}
        return {"method": method} | {k: np.asarray(v).tolist() for k, v in values.items()}

    results = []
    with progress_bar(f"Solving with {method}", samples) as bar:
        while block := list(itertools.islice(series, 8 * count_workers(workers))):
            results += thread_map(solve_one, block, workers)
        bar.update(samples, samples)
    if as_json:
        print(json.dumps(results, indent=2))
    else:
        print_table(_table(results))
        print(*map(_details, results), sep="\n")
        if source.pool is not None and samples < (held := source.pool.n_problems):
            what = f"{held} samples" if source.pool.is_ordered else "many sets of users"
            print(f"Solved {samples} of the file's {what}. For more, raise --samples.")


def _table(results: list[dict[str, Any]]) -> Table:
    from jbqa_studies.tables import Format, table_of

    formats: dict[str, Format] = {"ee": ("EE (bit/s/Hz/W)", "{:.4f}")}
    if any(result["objective"] != result["ee"] for result in results):
        formats["objective"] = "objective", "{:.4f}"
    formats["upper_bound"] = "upper bound", "{:.4f}"
    formats |= {"sum_rate": ("sum rate", "{:.3f}"), "total_power": ("watts", "{:.3f}")}
    if any(result["outage"] for result in results):
        formats["outage"] = "outage", "{}"
    return table_of(results, ["sample"], formats | {"converged": ("converged", "{}")})


def _details(result: dict[str, Any]) -> str:
    lists: dict[str, Any] = {
        name: result[name] for name in ("codewords", "bits", "users") if name in result
    }
    lists["powers (mW)"] = [f"{1e3 * power:.2f}" for power in result["powers"]]
    lines = (
        textwrap.fill(f"  {name:<12}{' '.join(map(str, values))}", 80, subsequent_indent=" " * 14)
        for name, values in lists.items()
    )
    return "\n".join([f"sample {result['sample']}", *lines])
