"""Power and precoder control, which complete a choice of beams and bits."""
