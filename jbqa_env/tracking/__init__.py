"""Moving users, and a receiver that knows only what it has listened to."""

from jbqa_env.interface.kinds import TRACKING
from jbqa_env.tracking.knowledge import Knowledge, decode
from jbqa_env.tracking.settings import TrackingSettings

__all__ = ["ENV_IDS", "Knowledge", "TrackingSettings", "decode"]

ENV_IDS = TRACKING.ids
