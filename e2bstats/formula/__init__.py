"""From a formula's text to evaluated terms, with R's functions."""
