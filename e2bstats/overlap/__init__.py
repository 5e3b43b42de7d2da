"""Positivity: which units have practically no chance of a dose, and trimming them."""
