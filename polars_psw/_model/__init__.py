"""A fitted model: what it holds, how it scores new rows, and its file."""
