"""A class for each method of estimation, and the registry that finds it by name."""
