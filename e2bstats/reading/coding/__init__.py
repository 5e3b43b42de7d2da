"""Stage 4: turn the selected units' columns into numbers."""
