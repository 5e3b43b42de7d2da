"""From a table to arrays, in four stages: taking, joining, selecting and coding. See `path.py`."""
