"""Panels shaped like applied studies. Defaults are chosen on `tuning`, and the manual reports on `reporting`."""
