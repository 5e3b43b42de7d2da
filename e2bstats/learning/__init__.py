"""Priors, the log-base-weight network and its training. Only here is torch imported."""
