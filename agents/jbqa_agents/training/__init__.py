"""Training the equivariant network: by imitation, or by reinforcement with Stable-Baselines3."""
