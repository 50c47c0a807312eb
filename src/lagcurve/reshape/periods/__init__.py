"""`to_periods`: from records in continuous time to one row for each unit and period."""
