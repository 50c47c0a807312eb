"""Rules as Polars expressions or SQL: their structure, types and fingerprints."""
