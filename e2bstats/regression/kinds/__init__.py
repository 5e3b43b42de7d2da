"""The kinds of outcome: a mean, a rate, trials, a risk by a horizon, and a hazard."""
