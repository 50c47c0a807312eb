"""The fit and the questions it answers."""
