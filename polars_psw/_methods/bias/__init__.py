"""Checks for bias that neither the balance table nor the standard error shows.

Each one estimates the bias roughly, by least squares, and warns only if it is both too large to ignore and too clear
to be chance. The limits come from the simulations in `tests/methods/bias/test_bias_warnings.py`.
"""
