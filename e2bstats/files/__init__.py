"""Reading tables, writing CSV, and storing results."""
