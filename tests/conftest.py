import os

import pytest
from hypothesis import settings

from jbqa_datasets import generate
from jbqa_env import SystemConfig

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"No test may skip in CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def labeled(tmp_path_factory):
    """A small dataset of the default system. Tests must not change it."""
    path = tmp_path_factory.mktemp("data") / "labeled.h5"
    return generate(path, SystemConfig(), 70, solvers="search,rhc,phc,fdc", seed=11)


@pytest.fixture
def workdir(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path
