"""The tables of records that `to_periods` joins: declared, opened and validated."""
