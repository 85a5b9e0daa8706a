"""How the suite's references were made: the best of all our methods, at high effort.

A released task's file is frozen, so this writes only those that do not exist yet.
"""

import sys
from typing import Any

import numpy as np

from jbqa_agents import Task, load_policy
from jbqa_env import Problem, evaluate
from jbqa_env.runtime.threads import thread_map
from jbqa_oracle import solve, solve_many
from jbqa_oracle.runner.columns import Columns
from jbqa_oracle.runner.episodes import Episodes
from jbqa_oracle.runner.jobs import Runner
from jbqa_oracle.runner.methods import RuleMethod
from jbqa_studies.suite.results import compact
from jbqa_studies.suite.tasks import REFERENCES, TASKS

# Of `search`, by task. It is less where one run takes longer.
_EFFORTS = {"all-beams-v1": 10, "fair-v1": 7, "admission-v1": 4, "wideband-v1": 8, "large-v1": 6}
_USUAL_EFFORT, _SEED = 20, 7100
_GENIE_EFFORTS = {"tracking-v1": 1.0, "switching-v1": 0.5}


def make(name: str) -> None:
    task = Task(name)
    columns = _episodes(task) if task.tracks else _allocations(task)
    bound = {"bound": columns.pop("bound")} if "bound" in columns else {}
    stored: dict[str, Any] = compact(columns)
    stored |= {"objective": task.score(stored)} | bound
    np.savez_compressed(REFERENCES / f"{name}.npz", **stored)
    print(f"{name}: mean objective {stored['objective'].mean():.4f}", flush=True)


def prove(name: str) -> None:
    """Bounds for a task that was released without them."""
    task = Task(name)
    proofs = solve_many(task.true_problems, "exact", _SEED, gap=0.005, max_nodes=10**8)
    np.save(REFERENCES / f"{name}-bound.npy", bounds := np.array([s.upper_bound for s in proofs]))
    gaps = np.percentile(bounds / task.reference - 1, [0, 50, 95, 100])
    print(f"{name}: least, median, 95th percentile and most of the gaps: {gaps}")


def _episodes(task: Task) -> Columns:
    series, runner = Episodes(task.spec(), task.options, task.stream, task.size), Runner()
    rule = RuleMethod("foresight", "foresight")
    if task.name in _GENIE_EFFORTS:
        rule = RuleMethod("genie", "genie", {"effort": _GENIE_EFFORTS[task.name]})
    (played,) = runner.run([runner.plan(series, rule)])[series][rule.name]
    powers = {"powers": played["powers_by_step"]} if played["own_powers"].any() else {}
    return {"actions": played["actions"]} | powers


def _allocations(task: Task) -> Columns:
    policy, effort = load_policy(), _EFFORTS.get(task.name, _USUAL_EFFORT)

    def best_of(problem: Problem) -> tuple[Any, float | None]:
        found: list[Any] = [policy.allocate(problem, 32, _SEED, polish=5)]
        found += (solve(problem, method, _SEED).allocation for method in ("qafas", "genetic"))
        if problem.is_estimated:  # The true channel picks among plans, some of which know it.
            knowing = problem.as_known(problem.true_gains)
            found += (
                solve(each, "search", _SEED + i).allocation
                for each in (problem, knowing)
                for i in range(6)
            )
            found.append(solve(problem, "shrinkage", _SEED).allocation)
        else:
            found.append(solve(problem, "search", _SEED, effort=effort).allocation)
            found.append(
                solve(problem, "search", _SEED + 1, start=_best(problem, found)).allocation
            )
        if task.name != "proven-v1":
            return _best(problem, found), None
        proof = solve(problem, "exact", _SEED, gap=0.002, max_nodes=2_000_000)
        return _best(problem, [*found, proof.allocation]), proof.upper_bound

    allocations, bounds = zip(*thread_map(best_of, task.true_problems), strict=True)
    columns = {
        n: np.array([getattr(a, n) for a in allocations]) for n in ("codewords", "bits", "powers")
    }
    return columns | ({} if bounds[0] is None else {"bound": np.array(bounds)})


def _best(problem: Problem, allocations: list[Any]) -> Any:
    return max(allocations, key=lambda allocation: evaluate(problem, allocation).objective)


if __name__ == "__main__":
    REFERENCES.mkdir(exist_ok=True)
    for name in sys.argv[1:] or TASKS:
        if not (REFERENCES / f"{name}.npz").exists():
            make(name)
    if not (REFERENCES / "low-snr-v1-bound.npy").exists():
        prove("low-snr-v1")
