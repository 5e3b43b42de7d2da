"""What is estimated from a `Fit`: curves, contrasts, slopes, survival and sensitivity bounds."""
