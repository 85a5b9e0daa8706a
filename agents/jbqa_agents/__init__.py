"""Learned allocators: the network, its training, the pretrained policy, and their evaluation."""

import functools
from typing import TYPE_CHECKING

from jbqa_agents.evaluation.comparison import compare
from jbqa_agents.evaluation.predictors import AsTrained
from jbqa_agents.evaluation.report import Report
from jbqa_agents.one_step.coverage import UntrainedWarning
from jbqa_agents.one_step.network import Architecture, EquivariantNetwork
from jbqa_agents.one_step.onnx_export import export_onnx
from jbqa_agents.one_step.policy import Policy
from jbqa_agents.one_step.sb3_policies import EquivariantPolicy, MaskableEquivariantPolicy
from jbqa_agents.storage import load_policy, save_policy
from jbqa_agents.suite import (
    TASKS,
    SuiteResult,
    Task,
    check_result,
    export_task,
    load_task,
    run_suite,
)
from jbqa_agents.sweeps import SweepResult, sweep
from jbqa_agents.torch_model import TorchBatch, TorchModel
from jbqa_agents.tracking.comparison import compare_trackers, export_episodes
from jbqa_agents.tracking.report import TrackingReport
from jbqa_agents.tracking.tracker import Tracker
from jbqa_agents.tracking.training import train_tracker
from jbqa_agents.training.imitation import train_imitation
from jbqa_agents.training.reinforcement import train_rl
from jbqa_agents.training.reward import train_on_reward
from jbqa_agents.training.trust import train_trust
from jbqa_agents.vec_env import JBQAVecEnv
from jbqa_env.moved import moved_attribute

__all__ = [
    "TASKS",
    "Architecture",
    "AsTrained",
    "EquivariantNetwork",
    "EquivariantPolicy",
    "JBQAVecEnv",
    "MaskableEquivariantPolicy",
    "Policy",
    "Report",
    "SuiteResult",
    "SweepResult",
    "Task",
    "TorchBatch",
    "TorchModel",
    "Tracker",
    "TrackingReport",
    "UntrainedWarning",
    "check_result",
    "compare",
    "compare_trackers",
    "export_episodes",
    "export_onnx",
    "export_task",
    "load_policy",
    "load_task",
    "run_suite",
    "save_policy",
    "sweep",
    "train_imitation",
    "train_on_reward",
    "train_rl",
    "train_tracker",
    "train_trust",
]


if not TYPE_CHECKING:  # To a type checker, a misspelled name is still an error.
    __getattr__ = functools.partial(moved_attribute, __name__)
