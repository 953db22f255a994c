"""The statsmodels face of the library: checked data in, labelled results out."""
