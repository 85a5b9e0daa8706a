"""Where a result came from, as it is saved beside its numbers."""

from collections.abc import Mapping, Sequence
from typing import Any

from jbqa_agents.one_step.policy import Policy
from jbqa_env import __version__
from jbqa_env.version import build
from jbqa_oracle.studies.keys import CODE, described


def provenance(policies: Mapping[str, Sequence[Any]], **facts: Any) -> dict[str, Any]:
    """The facts as JSON can hold them, with JBQA's version and what is known of the policies."""
    known = {name: list(map(_describe, runs)) for name, runs in policies.items()}
    return {
        "jbqa_version": __version__,
        "jbqa_build": build(),
        **described(facts),
        "policies": known,
    }


def _describe(policy: Any) -> Any:
    if isinstance(policy, Policy):
        return {"training": described(policy.training)}
    record = described(policy)
    return record if CODE in record else type(policy).__name__
