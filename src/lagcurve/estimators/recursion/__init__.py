"""Sequential regression, backwards from the outcome, one diagonal at a time."""
