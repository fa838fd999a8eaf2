"""Life tables, Kaplan–Meier curves and the Cox model, on arrays."""
