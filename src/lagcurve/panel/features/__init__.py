"""The design matrix: lags, and summaries of each unit's history."""
