"""The pipeline from keywords and a table to a finished `Fit`."""
