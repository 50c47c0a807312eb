"""Guesses at mistakes in a study's design. They can only warn or refuse."""
