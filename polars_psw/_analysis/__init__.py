"""One module for each question that a design answers."""
