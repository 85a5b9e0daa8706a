from jbqa_agents.policy.network import Architecture, EquivariantNetwork, _invert, _Round  # noqa: F401
