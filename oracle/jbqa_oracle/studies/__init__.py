"""What `sweep` and `reproduce` share: solvers' scores on a series of channels, and their curves."""
