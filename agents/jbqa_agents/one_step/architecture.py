from jbqa_agents.policy.architecture import Architecture  # noqa: F401
