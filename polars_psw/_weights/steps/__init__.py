"""The steps that follow the first score model, one to a file or folder."""
