"""Plain-words notes on a fit. Those with a category are also issued as warnings."""
