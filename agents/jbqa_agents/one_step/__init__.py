"""Stable-Baselines3 models saved with JBQA 0.3 and 0.4 name these modules."""
