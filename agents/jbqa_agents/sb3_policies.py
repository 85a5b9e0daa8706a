from jbqa_agents.sb3.policies import EquivariantPolicy, MaskableEquivariantPolicy  # noqa: F401
