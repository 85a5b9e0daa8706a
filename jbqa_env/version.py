"""The version of the `jbqa` distribution."""

__version__ = "0.1.0"
