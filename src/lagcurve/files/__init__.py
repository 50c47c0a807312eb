"""A path, a query or a frame as a typed, lazy table: formats, databases, encodings, labels and categories."""
