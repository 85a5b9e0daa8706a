"""The learned controller for JBQA-Traffic-v0."""
