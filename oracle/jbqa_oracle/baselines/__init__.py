"""The methods that are compared with: the paper's baselines, and further ones."""
