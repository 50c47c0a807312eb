"""What the reshaping functions share: opening a table, and times of any type."""
