"""Whether a policy was trained for a problem's objective and receiver."""

from collections.abc import Mapping
from typing import Any

from jbqa_env import SystemConfig

Goal = dict[str, Any]  # by setting. One that is left out varied in training.


class UntrainedWarning(UserWarning):
    """A policy decides under an objective, or for a receiver, that it was not trained for.

    Example:
        >>> import warnings
        >>> problem = jbqa.open_source(fairness=1).problems(1, seed=0)[0]
        >>> with warnings.catch_warnings(action="error"):
        ...     jbqa.load_policy("pretrained-small").allocate(problem)
        Traceback (most recent call last):
        jbqa_agents.policy.coverage.UntrainedWarning: This policy was not trained for ...
    """


def goal_of(config: SystemConfig) -> Goal:
    """What changes which allocation is good, and does not show in the gains."""
    objective = config.objective
    return {
        "objective": objective
        and getattr(objective, "name", getattr(objective, "__qualname__", "?")),
        "fairness": config.fairness,
        "min_rate": list(config.min_rate)
        if isinstance(config.min_rate, tuple)
        else config.min_rate,
        "admission_control": config.admits,
        "detector": config.detector,
        "detector_csi": config.detector_csi,
        "min_bits": "0" if config.n_sleepers else "1 or more",
    }


def complaint(trained_for: Mapping[str, Any], config: SystemConfig) -> str | None:
    goal = goal_of(config)
    if not (missed := [name for name in trained_for if trained_for[name] != goal.get(name)]):
        return None
    listed = ", ".join(f"{name}={goal[name]}" for name in missed)
    advice = 'The policy "pretrained" was.'
    if config.objective is not None:
        advice = "No bundled policy was. Use polish, or train one with train_on_reward."
    return f"This policy was not trained for {listed}, so it may do poorly. {advice}"
