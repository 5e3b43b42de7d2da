"""Weighted fits of the response curve, and the flexible outcome regression."""
