"""Where the rows are: in memory, behind a lazy query, or on the workers of an executor."""
