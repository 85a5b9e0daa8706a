"""Moving users, and a receiver that knows only what it has listened to."""

from jbqa_env.interface import ActionKind
from jbqa_env.tracking.knowledge import Knowledge, decode
from jbqa_env.tracking.settings import TrackingSettings

__all__ = ["ENV_IDS", "Knowledge", "TrackingSettings", "decode"]

ENV_IDS: dict[ActionKind, str] = {
    "indices": "JBQA-Tracking-v1",
    "scores": "JBQA-Tracking-Continuous-v1",
}
