"""End-to-end balancing: its priors, network, training and finishing steps."""
