"""Marginal structural models and effect modifiers."""
