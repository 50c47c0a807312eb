"""The checks and steps that turn a panel's input into canonical rows."""
