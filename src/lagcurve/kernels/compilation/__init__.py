"""How kernels are compiled, kept on disk, and made ready while the data is read."""
