"""The only code that relies on what Polars does not promise: serialised expressions, printed text, query plans.

Each module checks its reading of Polars against known cases when it is first used. See `self_test.py`.
"""
