"""From a formula and a table to clean named arrays, and the balancing basis G."""
