"""The manual of JBQA 0.4 imports the studies from this package."""

from jbqa_studies import *  # noqa: F403
