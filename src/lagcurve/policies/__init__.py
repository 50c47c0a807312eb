"""Treatment policies as Polars expressions."""
