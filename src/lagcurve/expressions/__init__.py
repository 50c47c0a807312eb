"""Rules as Polars expressions or SQL: how they are parsed, and what they mean on the user's own columns."""
