"""Positivity, covariate balance, the Markov check, and the warnings that follow from them."""
