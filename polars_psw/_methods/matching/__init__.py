"""Matched sets of a design's rows."""
