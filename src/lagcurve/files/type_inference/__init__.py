"""From cells of text, and from missing-value codes, to typed columns."""
