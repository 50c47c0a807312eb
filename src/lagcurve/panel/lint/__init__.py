"""Guesses at mistakes in a panel's layout. They can only warn or refuse."""
