"""The covariance of θ: influence values, model-assisted errors, the bootstrap, Rubin's rules."""
