"""Computation on arrays. Nothing here imports Polars."""
