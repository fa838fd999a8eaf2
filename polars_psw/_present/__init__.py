"""Tables, charts and the report, for people to read. They are made from results, and read no rows."""
