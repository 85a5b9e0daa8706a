import subprocess
import sys

from jbqa_cli.commands import compile as command

# Every kernel that a process needs passes through its cache once, be it found there or not.
EXAMPLES_AFTER_THE_JOBS = """
import gymnasium as gym
from jbqa_cli.commands.compile import all_jobs, run_job
from jbqa_env.runtime.cache import KernelCache

sizes = dict(n_antennas=16, n_users=4, n_codewords=6, n_chains=3)
for name, job in all_jobs().items():
    assert name == "fmp-reference" or not (refusal := run_job(job, sizes)), refusal

def refuse(cache, signature, context):
    raise SystemExit(f"No job has compiled {cache._stem} for {signature}.")

KernelCache.load_overload = refuse
from jbqa_agents import compare, compare_trackers, sweep
from jbqa_datasets import generate
from jbqa_env import open_source

data = generate("d.h5", open_source(channels="munich"), 9, solvers="rhc")
compare(data, {"policy": "pretrained"}, rows=1, best_of=8)
sweep({"snr_db": [0]}, solvers="search", samples=1)
compare_trackers({"t": "pretrained-tracker"}, rules="greedy", episodes=1, n_steps=4)
for env in gym.make("JBQA-Continuous-v0", reward="relative"), gym.make_vec("JBQA-v0", 99):
    env.reset()
    env.step(env.action_space.sample())
"""


def test_the_jobs_leave_nothing_to_compile(workdir):
    subprocess.run([sys.executable, "-c", EXAMPLES_AFTER_THE_JOBS], check=True)


def test_processes_run_the_jobs_and_skip_what_refuses(jbqa, monkeypatch):
    jobs = {name: command.all_jobs()[name] for name in ("rhc", "leverage")}
    monkeypatch.setattr(command, "all_jobs", lambda: jobs)
    printed = jbqa("compile --avg-bits 2.5 --workers 2")
    assert printed.startswith("Skipped rhc") and printed.endswith("Compiled: leverage.\n")
