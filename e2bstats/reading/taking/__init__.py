"""Stage 1: take the columns that are needed, from whatever table the caller has."""
