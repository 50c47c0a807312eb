"""The tables, figures and report that the command line writes."""
