"""Questions that a fit answers without refitting: contrasts, sensitivity analysis and regression."""
