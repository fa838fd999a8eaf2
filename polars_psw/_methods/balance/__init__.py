"""Descriptions of the weighted groups: balance, sizes, Table 1, calibration and histograms."""
