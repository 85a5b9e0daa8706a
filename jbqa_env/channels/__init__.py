"""Where channels come from: the paper's model, users' files, 3GPP models and ray tracing."""
