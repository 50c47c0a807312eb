"""Cross-fitted regression on numeric blocks. Learners know of time steps and the treatment, but not of policies."""
