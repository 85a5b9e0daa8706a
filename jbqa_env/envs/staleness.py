"""Keeping an agent that is scored in one environment from reading another that it holds."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

now = time.perf_counter_ns


class _Scoring(threading.local):
    began = 0  # when the episode that is being scored on this thread did


_scoring = _Scoring()


@contextmanager
def scoring_since(began: int) -> Iterator[None]:
    """Within the block, only an environment that was reset after this time shows its state."""
    before, _scoring.began = _scoring.began, began
    try:
        yield
    finally:
        _scoring.began = before


def check_current(reset_at: int) -> None:
    if reset_at < _scoring.began:
        raise ValueError(
            "The agent reads an environment of its own, which is still on an earlier channel than "
            "the one that it is scored on. Decide from the observation, or write it as a function "
            "of a problem."
        )
