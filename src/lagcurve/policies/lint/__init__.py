"""Guesses at mistakes in policies and eligibility rules. They can only warn or refuse."""
