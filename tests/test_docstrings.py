"""Every public name describes its arguments and its result, and has an example that runs."""

import inspect
import re

import pytest

import jbqa
from jbqa_env.envs.base import ReceiverEnv
from jbqa_env.envs.vector import ReceiverVectorEnv
from support import run_example

NAMES = {
    name: value
    for module in (jbqa, jbqa.hardware, jbqa.tracking)
    for name in module.__all__
    if callable(value := getattr(module, name))
} | {"ReceiverEnv": ReceiverEnv, "ReceiverVectorEnv": ReceiverVectorEnv}


@pytest.mark.parametrize("name", [n for n in NAMES if not n.endswith(("Error", "Warning"))])
def test_arguments_and_results_are_described(name):
    value, text = NAMES[name], NAMES[name].__doc__
    signature = inspect.signature(value)
    named = [p.name for p in signature.parameters.values() if "VAR" not in p.kind.name]
    assert [each for each in named if not re.search(rf"\b{each}(:|, \w|=)", text)] == []
    assert isinstance(value, type) or signature.return_annotation is None or "Returns:" in text


@pytest.mark.parametrize("name", sorted(NAMES.keys() - {"SoapyRadio"}))  # which test_radio runs
def test_examples_run(name, workdir):
    run_example(NAMES[name])


def test_a_config_shows_its_fields():
    assert inspect.signature(jbqa.SystemConfig).parameters["n_chains"].default == 8
    assert "One of mmse, zf, mrc, sic." in jbqa.SystemConfig.__doc__
