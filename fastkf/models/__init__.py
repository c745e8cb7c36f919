"""Econometric models: each maps data to a problem for the kernels and labels the answer."""
