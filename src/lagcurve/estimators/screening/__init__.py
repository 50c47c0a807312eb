"""Quick regressions on a sample, which choose the variables and terms of the cross-fitted models."""
