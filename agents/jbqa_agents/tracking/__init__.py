"""The learned tracker, its training, and the comparison of trackers on shared episodes."""
