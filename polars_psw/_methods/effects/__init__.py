"""Effects on an outcome: `wate`, `means`, `regress` and `wate_by_score`."""
