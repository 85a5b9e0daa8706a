import importlib
import sys

from benchmarks.reporting import machine
from jbqa_env.base.checks import one_of

NAMES = (
    *("speed", "decisions", "batches", "scaling", "datasets", "files", "device", "radio"),
    *("solvers", "certificates", "converters", "variations"),
    *("policies", "reinforcement", "learning", "imitation", "tracking", "traffic"),
    *("cores", "tensors", "settings", "receiver", "leaderboard"),
)

if __name__ == "__main__":
    chosen = [one_of("benchmark", name, NAMES) for name in sys.argv[1:] or NAMES]
    print(machine(), flush=True)
    for name in chosen:
        print(f"\n## {name}", flush=True)
        importlib.import_module(f"benchmarks.{name}").run()
