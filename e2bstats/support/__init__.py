"""Which units have practically no chance of a dose or level."""
