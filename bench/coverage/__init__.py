"""Simulation studies of bias, error and the coverage of confidence intervals."""
