"""Comparing new rows with those that a model was fitted to."""
