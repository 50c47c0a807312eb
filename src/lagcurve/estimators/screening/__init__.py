"""Quick regressions on a sample, which choose the variables of the real ones."""
