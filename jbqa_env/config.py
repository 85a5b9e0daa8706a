from jbqa_env.system.config import SystemConfig  # noqa: F401
