"""From terms and a table to named arrays (`Sample`) and the balancing basis G (`Basis`)."""
