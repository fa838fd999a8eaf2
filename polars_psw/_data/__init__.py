"""The rows of a design: batches and blocks, and the passes that sum over them."""
