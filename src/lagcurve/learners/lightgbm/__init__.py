"""Gradient-boosted trees, through LightGBM."""
