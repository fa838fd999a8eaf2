"""The report: one HTML page, with no scripts and nothing to fetch. `document.html` is the entry point."""
