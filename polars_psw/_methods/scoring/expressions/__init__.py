"""A saved model's scores and weights as native Polars expressions."""
