"""The paper's model: the settings, a problem, an allocation, and its score."""
