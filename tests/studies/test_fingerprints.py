"""What tells one version of a user's function from another."""

import os
import subprocess
import sys
import threading

from jbqa_oracle.fingerprints import fingerprint

SCRIPT = """
import dataclasses, functools, numpy as np, torch
import helper
from jbqa_oracle.fingerprints import fingerprint

@dataclasses.dataclass
class Plan:
    bits: int = 3
    def scaled(self): return self.bits * FACTOR

def solver(problem, rng, depth=1):
    found = [plan.scaled(), network(problem), kinds, helper.rank(), helper.LIMIT, table, bound]
    return solver(problem, rng, 0) if depth else [name for name in found if name in {"x", "y"}]

torch.manual_seed(0)
plan, network, kinds, table = Plan(), torch.nn.Linear(2, 2), set("abcdef"), np.zeros(3)
FACTOR, UNUSED, bound = 2, 0, functools.partial(np.clip, a_min=0)
for line in (
    "", "UNUSED = 1", "plan.bits = 4", "FACTOR = 3", "network.bias.data += 1", "kinds.add('g')",
    "helper.LIMIT = 2", "helper.rank = lambda: 5", "helper.rank = lambda: 6", "table[1] = 1",
    "bound.keywords['a_min'] = 1", "solver.__defaults__ = (2,)",
):
    exec(line)
    print(fingerprint(solver))
"""


def test_it_is_the_same_in_every_process_and_changes_with_all_that_is_read(tmp_path):
    (tmp_path / "helper.py").write_text("LIMIT = 1\ndef rank(): return 4")
    (tmp_path / "script.py").write_text(SCRIPT)
    first, second = (
        subprocess.check_output(
            [sys.executable, tmp_path / "script.py"], env=os.environ | {"PYTHONHASHSEED": seed}
        ).split()
        for seed in "12"
    )
    assert first == second and first[0] == first[1] and len(set(first)) == 11


def test_what_cannot_be_described_equals_nothing():
    lock = threading.Lock()
    assert fingerprint(lambda: lock) != fingerprint(lambda: lock)
