"""Wide tables, visits and records become one row for each unit and period."""
