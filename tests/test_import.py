"""`import jbqa` has every public name, and loads no more than is used."""

import subprocess
import sys

import pytest

import jbqa
import jbqa_agents
import jbqa_datasets
import jbqa_env
import jbqa_oracle
import jbqa_studies
from support import ROOT

PACKAGES = jbqa_env, jbqa_oracle, jbqa_datasets, jbqa_studies, jbqa_agents


def test_every_name_is_its_packages():
    for package in PACKAGES:
        for name in package.__all__:
            assert getattr(jbqa, name) is getattr(package, name) and name in dir(jbqa)
    from jbqa.hardware import replay
    from jbqa.tracking import Knowledge

    assert (replay, Knowledge) == (jbqa_env.hardware.replay, jbqa_env.tracking.Knowledge)


def test_a_type_checker_sees_every_name(tmp_path):
    lines = ["import jbqa", *(f"jbqa.{name}" for name in jbqa.__all__), "jbqa.sweep(1)"]
    lines.append("jbqa.SystemConfig(n_chain=4)")
    (script := tmp_path / "user.py").write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", script]
    found = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    first, second = (line for line in found.splitlines() if ": error:" in line)
    assert 'Argument 1 to "sweep"' in first and 'did you mean "n_chains"' in second


@pytest.mark.parametrize(
    "code",
    [
        "import gymnasium; gymnasium.make('jbqa:JBQA-v0')",
        "from jbqa_cli.app import main; main(['--help'])",
        "from jbqa_cli.app import main; main(['suite', 'list'])",
        "import jbqa; jbqa.sweep({'snr_db': [0]}, solvers='rhc,leverage', samples=2).save('out')",
    ],
)
def test_pytorch_is_loaded_only_for_a_network(code, workdir):
    check = "import atexit, sys; atexit.register(lambda: print('torch' in sys.modules))"
    printed = subprocess.check_output([sys.executable, "-c", f"{check}; {code}"], text=True)
    assert printed.endswith("False\n")
