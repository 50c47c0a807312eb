"""Penalised regressions on thousands of indicators, by sums over the shards and without a Gram matrix."""
