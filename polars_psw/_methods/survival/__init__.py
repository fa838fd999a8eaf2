"""A time to an event: curves, risks, restricted means, hazard ratios and the numbers at risk."""
