"""Guesses at mistakes in the arguments of `to_periods`. They can only warn or refuse."""
