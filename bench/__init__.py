"""Benchmarks and simulation studies. Run them from the repository's root, as README.md here describes."""
