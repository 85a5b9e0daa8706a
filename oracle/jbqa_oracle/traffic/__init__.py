"""Rules for JBQA-Traffic-v0, and the solver that they share with the learned controller."""
