"""A benchmark with fixed problems and frozen references, so that papers can compare numbers."""

from jbqa_agents.suite.exchange import check_result, export_task
from jbqa_agents.suite.results import SuiteResult
from jbqa_agents.suite.running import run_suite
from jbqa_agents.suite.tasks import TASKS, Task, load_task

__all__ = ["TASKS", "SuiteResult", "Task", "check_result", "export_task", "load_task", "run_suite"]
