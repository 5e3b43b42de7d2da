"""Influence values, covariances, resampling, bands and tests."""
