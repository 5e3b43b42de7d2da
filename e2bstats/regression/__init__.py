"""The weighted regression of the outcome on the dose, which gives the response curve."""
