"""Fit a curve with absorbed fixed effects, as `design/sample/within.py` lays it out."""

import numpy as np

from e2bstats._util.arrays import Array, solve_gram
from e2bstats.design.sample.sample import Sample
from e2bstats.regression.glm import Coefficients


def on_all_rows(sample: Sample, within: Coefficients, y: Array) -> Coefficients:
    """Turn the fit `within` into one of the sample's own curve, to the outcome y (n) as it is."""
    mapping = sample.split
    to_curve = mapping.to_curve[:, 1:]
    theta = mapping.to_curve @ within.theta + y @ mapping.level
    operator = sample.units.projection.transposed(within.operator[:, 1:]) @ to_curve.T
    influence = within.influence @ mapping.to_curve.T
    return Coefficients(theta, operator + mapping.level, influence, sample.curve @ theta)


def fixed_effects_fit(sample: Sample) -> Coefficients:
    """Return the usual regression with fixed effects, which holds the confounders as lines."""
    view = sample.within
    design = np.column_stack([view.curve, view.x])
    weighted = design.T * view.s
    inverse = solve_gram(weighted @ design, np.eye(len(weighted)))
    slopes = inverse @ (weighted @ view.y)
    q = view.curve.shape[1]
    operator = (inverse[:q] @ weighted).T
    influence = operator * (view.y - design @ slopes)[:, None]
    within = Coefficients(slopes[:q], operator, influence, view.curve @ slopes[:q])
    return on_all_rows(sample, within, sample.y)
