"""From influence values to estimates, standard errors, intervals and bands."""
