"""Polars to arrays: roles and checks, terms and encoding, batches, deferred results."""
