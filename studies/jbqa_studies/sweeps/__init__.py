"""From a user's method to a figure: every method, at every point of a grid of settings."""
