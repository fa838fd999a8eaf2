"""The look that all charts share."""

# Okabe and Ito's colours, which colour-blind readers can tell apart. The reference group comes first.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442"]
