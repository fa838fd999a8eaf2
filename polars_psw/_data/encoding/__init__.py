"""From columns to model matrices: the checks and counts of the first pass, and fitted terms."""
