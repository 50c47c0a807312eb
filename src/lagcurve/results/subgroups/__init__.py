"""Subgroups by baseline columns and modifiers, and the test of whether their effects differ."""
