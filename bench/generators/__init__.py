"""Simulated data for the scripts, most with a known truth."""
