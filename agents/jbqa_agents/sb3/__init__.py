"""Adapters for Stable-Baselines3: its environments, its policies and its saved models."""
