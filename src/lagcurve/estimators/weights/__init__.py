"""Treatment and censoring weights, and their products over time."""
