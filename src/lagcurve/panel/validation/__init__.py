"""The rules that a panel's values and times must meet, and the reporting of the rows that break them."""
