"""Each row's weight, as a score model and an ordered list of fitted steps; and a design's fitted state."""
