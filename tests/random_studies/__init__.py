"""Random studies that use lagcurve's options together, for `test_combinations.py` and `bench/checks/combinations.py`.

To draw a new argument, add an entry to `PANEL` or `ESTIMATE` in `arguments.py`; for a new policy, to `policies.py`.
A new refusal needs a row in `docs/reference/combinations.md` and its condition in `refusals.py`.
"""
