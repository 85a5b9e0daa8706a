"""Rules for JBQA-Tracking-v0, and the planner that the best of them shares with the tracker."""
