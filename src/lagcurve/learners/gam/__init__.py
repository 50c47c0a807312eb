"""The "smooth" learner: a generalised additive model with pairwise products."""
