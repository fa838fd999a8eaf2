"""The analyses of a report, which calls the other methods in turn."""
