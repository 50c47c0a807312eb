"""From the user's table to the checked, canonical, lag-augmented long form."""
