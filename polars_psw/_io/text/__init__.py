"""CSV, TSV and Excel files, whose cells have no declared types."""
