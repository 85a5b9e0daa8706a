"""Rules for JBQA-Tracking-v1, and the planner that the best of them shares with the tracker."""
