"""Matching on arrays: greedy or optimal, on the score or on Mahalanobis distance."""

from polars_psw._numeric.matching.mahalanobis import whiten
from polars_psw._numeric.matching.sets import match_sets

__all__ = ["match_sets", "whiten"]
