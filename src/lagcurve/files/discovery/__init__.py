"""Which files make up a table, and whether they are still as they were."""
