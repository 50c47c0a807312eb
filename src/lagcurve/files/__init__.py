"""A path or a frame as a typed, lazy table: formats, encodings, labels and categories."""
