"""Codes, and tables too wide for the learners, reduced to a few columns that they can take."""
