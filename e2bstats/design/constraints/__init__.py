"""The balance constraints G."""
