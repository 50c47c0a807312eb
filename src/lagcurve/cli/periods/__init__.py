"""The options that turn records into periods: joins, code lists and data models."""
