"""Score models: regressions, cross-fitted learners, and scores that were made elsewhere."""
