"""What every learner is given, and the interface that it implements."""
