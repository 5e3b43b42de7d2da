"""What the treatment is: a dose, a set of levels, several of those, or one over time."""
