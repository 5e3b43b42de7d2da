"""The model of the outcome given dose and confounders, for the prior and the errors."""
