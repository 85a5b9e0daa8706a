import functools
import itertools
import logging
import multiprocessing
import signal
import textwrap
import warnings
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from contextlib import closing
from typing import Annotated, Any

import gymnasium as gym
import numpy as np
import typer

from jbqa_cli import options
from jbqa_cli.terminal import progress_bar
from jbqa_env import ProblemSource, open_source, tracking
from jbqa_env.base.spelling import spelled_as_flags
from jbqa_env.interface import CHOICES, ENV_IDS
from jbqa_env.runtime.threads import count_workers

Job = Callable[[ProblemSource], object]  # It runs a part of JBQA once, which compiles that.

_BATCH = 64  # enough for the wide vectors, and for two threads
_SLOW_SOLVERS = ("fmp", "search")  # to compile. Most others then find their kernels in the cache.
_SHORT_RUNS: dict[str, Any] = {
    "genetic": {"effort": 0.02},
    "exact": {"max_nodes": 10},
    "fmp-reference": {"settings": {"max_outer": 1, "max_inner": 1}},
}


@options.with_system_flags
def compile(
    workers: Annotated[
        int | None, typer.Option(min=1, help="Processes. Default: one per core.")
    ] = None,
    *,
    settings: options.Settings,
) -> None:
    """Compile the environments, solvers and policies for a system now, and not at first use."""
    open_source(**settings)  # It refuses bad settings before any process starts.
    jobs, context = all_jobs(), multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(min(count_workers(workers), len(jobs)), context, _set_up_process)
    try:
        with progress_bar("Compiling", len(jobs)) as bar:
            futures = {name: pool.submit(run_job, job, settings) for name, job in jobs.items()}
            for future in as_completed(futures.values()):
                future.result()
                bar.advance(1)
    except BrokenExecutor:
        raise ChildProcessError(
            "A process was killed. If memory ran out, lower --workers."
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)
    refusals = {name: future.result() for name, future in futures.items() if future.result()}
    lines = [f"Skipped {name}: {refusal}" for name, refusal in refusals.items()]
    lines.append(f"Compiled: {', '.join(name for name in jobs if name not in refusals)}.")
    print(*(textwrap.fill(line, 80, subsequent_indent="  ") for line in lines), sep="\n")


def all_jobs() -> dict[str, Job]:
    """By name, with the longest first."""
    from jbqa_oracle.solvers import METHODS, own_solvers

    solvers = {name: functools.partial(_solve, name) for name in METHODS if not own_solvers([name])}
    return {
        **{name: solvers[name] for name in _SLOW_SOLVERS},
        "pretrained": functools.partial(_decide, "pretrained"),
        "pretrained-small": functools.partial(_decide, "pretrained-small"),
        "pretrained-tracker": _track,
        "traffic": _serve,
        "environments": functools.partial(_play, ENV_IDS, 1),
        "batches": functools.partial(_play, ENV_IDS, _BATCH),
        "tracking": functools.partial(_play, tracking.ENV_IDS, 1),
        "tracking batches": functools.partial(_play, tracking.ENV_IDS, _BATCH),
        **solvers,
        **{name: functools.partial(_decide, name) for name in ("pretrained-1", "pretrained-trust")},
        "labels": _label,
        "Expert": _advise,
    }


def run_job(job: Job, settings: options.Settings) -> str:
    """Returns why the part refuses this system, if it does."""
    try:
        with warnings.catch_warnings(action="ignore"), spelled_as_flags():
            job(open_source(**settings))
    except (ValueError, ImportError) as error:
        return str(error)
    return ""


def _set_up_process() -> None:
    """Ctrl-C ends it at once, and it announces compiling only if that is in vain."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    logging.getLogger("jbqa").addFilter(lambda record: "NUMBA_CACHE_DIR" in record.getMessage())


def _solve(method: str, source: ProblemSource) -> None:
    from jbqa_oracle import solve

    solve(source.problems(1)[0], method, **_SHORT_RUNS.get(method, {}))


def _label(source: ProblemSource) -> None:
    from jbqa_studies import sweep

    for count in (1, _BATCH):
        sweep(
            {"kappa": [source.config.kappa]},
            solvers="leverage" if source.config.avg_bits % 1 else "leverage,rhc",
            samples=count,
            config=source.config,
        )


def _play(ids: dict[Any, str], count: int, source: ProblemSource) -> None:
    forms = itertools.product(ids.values(), CHOICES["observation"], CHOICES["reward"])
    for env_id, observation, reward in forms:
        given: Any = {"config": source.config, "observation": observation, "reward": reward}
        env: Any = gym.make_vec(env_id, count, workers=2, **given)
        with closing(env):
            env.reset(seed=0)
            for _ in range(source.config.n_chains + 1):  # a whole episode of single picks
                env.step(np.zeros_like(env.action_space.sample()))


def _advise(source: ProblemSource) -> None:
    from jbqa_oracle import Expert

    for env_id, observation in itertools.product(ENV_IDS.values(), CHOICES["observation"]):
        with closing(gym.make(env_id, config=source.config, observation=observation)) as env:
            env.step(Expert(env, "leverage").predict(env.reset(seed=0)[0])[0])


def _decide(name: str, source: ProblemSource) -> None:
    from jbqa_agents import load_policy

    policy, (problem,) = load_policy(name, source.config), source.problems(1)
    for samples, polish in ((1, 0), (_BATCH, 0), (1, 1)):
        policy.allocate(problem, samples, polish=polish)


def _track(source: ProblemSource) -> None:
    from jbqa_studies import compare_trackers

    compare_trackers({"tracker": "pretrained-tracker"}, episodes=1, n_steps=3, config=source.config)


def _serve(source: ProblemSource) -> None:
    from jbqa_studies import compare_episodes

    given: Any = {"config": source.config, "n_steps": 3, "delay_price": 1}  # Rules are then tuned.
    compare_episodes("JBQA-Traffic-v0", rules="foresight", episodes=1, **given)
    for count in (1, _BATCH):
        with closing(gym.make_vec("JBQA-Traffic-Continuous-v0", count, **given)) as envs:
            envs.reset(seed=0)
            envs.step(envs.action_space.sample())
