"""What is known of a table's columns besides their values: names, labels and categories."""
