"""Read the result of a query from SQLite, DuckDB or PostgreSQL: in batches, and changing nothing."""
