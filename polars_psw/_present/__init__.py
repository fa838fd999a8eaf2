"""What people read: tables, charts and the report. They are made from results, and read no rows."""
