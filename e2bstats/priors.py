"""Priors over response surfaces f(a, x), from which `e2b` makes its pseudo-outcomes.

Besides these, ``prior=`` takes a sampler of your own: a function ``sampler(rng, a, x)`` that
gets a numpy Generator, the doses and a DataFrame of the confounder columns, and returns one
random function ``f(a, x)`` in the outcome's units. `f` must treat each row on its own. For a
discrete treatment `a` holds the level's position: 0, 1, and so on.
"""

from e2bstats.weighting.e2b.priors import hermite, linear, piecewise, positive, wide

__all__ = ["hermite", "linear", "piecewise", "positive", "wide"]
