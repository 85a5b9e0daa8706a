"""The Verilog core under cocotb, on the vectors that `jbqa core` writes, and the board's server."""

import os
import sys
from pathlib import Path

import numpy as np
from cocotb_tools.check_results import get_results
from cocotb_tools.runner import get_runner

from jbqa_env.hardware import BitTrueReceiver, ChainSettings, RemoteReceiver, check_receiver, rtl
from support import ROOT, random_channels, serving


def test_the_core_under_cocotb(jbqa, workdir, monkeypatch):
    for name, (ports, chains) in {"usual": (12, 8), "more-chains": (2, 9), "one": (1, 1)}.items():
        jbqa(f"core {name} --ports {ports} --chains {chains} --samples 24")
    verilator = rtl._Verilator.find()
    monkeypatch.setenv("PATH", str(verilator.program.parent), prepend=os.pathsep)
    if verilator.root:
        monkeypatch.setenv("VERILATOR_ROOT", str(verilator.root))
        monkeypatch.setenv("CXXFLAGS", "--std=c++20")
    make = f"VK_PCH_I_FAST= VK_PCH_I_SLOW= OPT_FAST= OPT_GLOBAL= PYTHON3={sys.executable}"
    monkeypatch.setenv("MAKEFLAGS", make)
    monkeypatch.syspath_prepend(Path(__file__).parent)
    runner = get_runner("verilator")
    runner.build(
        sources=sorted((workdir / "usual").glob("*.v")),
        hdl_toplevel="jbqa_core",
        parameters={"PORTS": 13, "CHAINS": 9},
        timescale=("1ns", "1ps"),
    )
    settings = {"VECTORS": str(workdir), "COCOTB_LOG_LEVEL": "WARNING"}
    results = runner.test("core_bench", "jbqa_core", seed=0, extra_env=settings)
    assert get_results(results) == (6, 0)


def test_the_boards_server_conforms_without_jbqa():
    hidden = "import runpy, sys; sys.modules.update(jbqa=None, jbqa_env=None, numba=None)"
    script = f"{hidden}; del sys.argv[0]; runpy.run_path(sys.argv[0], run_name='__main__')"
    server = ROOT / "examples" / "board_server.py"
    with serving([sys.executable, "-c", script, server, "tcp://127.0.0.1:0"]) as (_, address):
        assert [each for each in check_receiver(address) if each.failure] == []
        settings, samples = ChainSettings(3, (2, 0), (8, 2), (1e6, 3)), random_channels(500, 3)
        outputs = []
        for receiver in (RemoteReceiver(address), BitTrueReceiver()):
            receiver.configure(settings)
            outputs.append(receiver.process(samples * [1, 1, 1e-4]))
        np.testing.assert_array_equal(*outputs)
