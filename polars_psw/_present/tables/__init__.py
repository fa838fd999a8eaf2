"""Tables for people. `arrange.lay_out` makes a `Layout` of a frame, and each format has a file that renders it."""
