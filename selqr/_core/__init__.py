"""Numerical core: arrays in, arrays out, with no pandas or statsmodels."""
