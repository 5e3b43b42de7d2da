"""The units as arrays, how they were sampled, and the regressions on their past."""
