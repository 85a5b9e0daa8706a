"""A benchmark with fixed problems and frozen references, so that papers can compare numbers."""
