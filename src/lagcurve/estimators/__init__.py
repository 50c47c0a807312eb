"""The estimators: weights, sequential regressions and diagnostics. Nothing here knows of files or machines."""
