"""The steps that turn a panel's input into canonical rows, and what is known of those rows."""
