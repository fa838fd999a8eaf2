"""Standard errors from repeated estimates: the bootstrap, and a survey's replicate weights."""
