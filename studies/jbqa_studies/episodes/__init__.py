"""Agents and rules on the same episodes of an environment."""
