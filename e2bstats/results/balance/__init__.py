"""Balance statistics, and Table 1."""
