"""`Fit` and all that is computed from it without refitting: inference, plots, the report and saving."""
