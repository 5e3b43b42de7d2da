"""The confounders' columns: standardized, sparse, and expanded in a basis."""
