"""One fit from several: multiple imputation and repeated cross-fitting."""
