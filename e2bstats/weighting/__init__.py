"""The dual solver, and the weighting methods."""
