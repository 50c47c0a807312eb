"""Common data models, as ordinary tables and joins."""
