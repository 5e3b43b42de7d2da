"""Balance tables, notes, the summary and plots."""
