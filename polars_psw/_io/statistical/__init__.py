"""Stata, SAS and SPSS files."""
