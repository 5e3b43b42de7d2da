"""Stage 2 for a long table: put its periods in order, and lay each unit's visits out on them."""
