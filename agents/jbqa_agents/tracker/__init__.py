"""The learned agent for moving users."""
