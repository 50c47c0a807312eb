"""The adapter for estimators that follow scikit-learn's conventions."""
