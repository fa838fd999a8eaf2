"""Scores and weights for each row: of the design's own rows, and of new ones by a saved model."""
