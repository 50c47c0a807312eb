"""The roles of a panel's columns, its times, and statistics of their values."""
