"""The estimator as vignettes/estimator.md states it, with dense matrices and a general optimizer.

It shares no code with the package. It is given what the outcome model learned: the features, their
prior variances and the noise.
"""

import numpy as np
from scipy.linalg import sqrtm
from scipy.optimize import minimize
from scipy.special import expit

LINKS = {  # the mean, and its slope
    "gaussian": (lambda eta: eta, np.ones_like),
    "poisson": (np.exp, np.exp),
    "binomial": (expit, lambda eta: expit(eta) * expit(-eta)),
}


def regression(c, y, w, family):
    """Return the coefficients of a weighted GLM with its canonical link."""
    mean, slope = LINKS[family]
    theta = np.zeros(c.shape[1])
    for _ in range(60):
        theta += operator(c, w, slope(c @ theta)) @ (y - mean(c @ theta))
    return theta


def operator(c, w, slope):
    """Return A, the coefficients' derivative in the outcomes."""
    return np.linalg.solve(c.T @ np.diag(w * slope) @ c, c.T @ np.diag(w))


def correlations(cluster, rho):
    return np.where(np.eye(len(cluster)), 1, rho * np.equal.outer(cluster, cluster))


def best_weights(c, slope, scored, functions, curves, noise, balanced, free, evenness=0.3):
    """Equations 2 and 3. `functions` and their true `curves` are (n, P), at the observed doses."""
    n = len(c)
    truth = operator(c, np.ones(n), slope) @ curves
    metric = c.T @ np.diag(scored * slope**2 / scored.sum()) @ c
    even, independent = operator(c, np.ones(n), slope), np.diag(np.diag(noise))
    totals = [np.trace(metric @ even @ each @ even.T) for each in (noise, independent)]
    noise = independent * totals[0] / totals[1]

    def whole(some):
        w = np.ones(n)
        w[free] = some
        return w

    def objective(some):
        w = whole(some)
        a = np.linalg.solve((c.T * (w * slope)) @ c, c.T * w)
        bias = a @ functions - truth
        loss = np.trace(metric @ (bias @ bias.T + a @ noise @ a.T))
        return n * (np.log(loss) + evenness * np.mean(w * np.log(w)))

    balance = {"type": "eq", "fun": lambda some: balanced.T @ whole(some) / n}
    total = {"type": "eq", "fun": lambda some: some.mean() - 1}
    how = {"constraints": [balance, total], "options": {"maxiter": 500, "ftol": 1e-8}}
    found = minimize(objective, np.ones(free.sum()), bounds=[(1e-9, n)] * free.sum(), **how)
    assert found.success, found.message
    return whole(found.x)


def design_effects(features, noise):
    """Each feature's, for the noise's covariance (n, n), and at least 1."""
    precision = 1 / np.diag(noise)
    scores = (features - np.average(features, 0, precision)).T * precision
    return np.maximum(np.diag(scores @ noise @ scores.T) / (scores**2 @ np.diag(noise)), 1)


def ridge(features, y, prior, noise):
    """Equation 1: the posterior mean of [intercept, β]."""
    f = np.column_stack([np.ones(len(y)), features])
    weighted = np.linalg.solve(noise, f).T
    return np.linalg.solve(weighted @ f + np.diag(np.r_[0, 1 / prior]), weighted @ y)


def left_out_residuals(features, y, prior, noise, cluster):
    """Fit again without each cluster, and temper by √(1 − H²), for its hat matrix H."""
    f = np.column_stack([np.ones(len(y)), features])
    weighted = np.linalg.solve(noise, f).T
    hat = f @ np.linalg.solve(weighted @ f + np.diag(np.r_[0, 1 / prior]), weighted)
    residuals = np.empty(len(y))
    for out in (cluster == k for k in np.unique(cluster)):
        beta = ridge(features[~out], y[~out], prior, noise[np.ix_(~out, ~out)])
        own = hat[np.ix_(out, out)]
        tempering = sqrtm(np.eye(len(own)) - own @ own).real
        residuals[out] = tempering @ (y[out] - beta[0] - features[out] @ beta[1:])
    return residuals


def covariance(c, y, w, family, target, model, residuals, unlearned, cluster, small_sample):
    """Equations 4 and 5. `model[i, j]` is m(aᵢ, xⱼ), and `unlearned` (n) is r·h."""
    n, (mean, slope) = len(y), LINKS[family]
    eta = c @ regression(c, y, w, family)
    a, even = operator(c, w, slope(eta)), operator(c, np.ones(n), slope(eta))
    curve = model @ target / n
    own = model - curve[:, None] + (y - residuals - np.diag(model))  # at each left-out level
    gap = curve - mean(eta)
    misfit = gap - slope(eta) * (c @ even @ gap)
    values = a * residuals + even @ own * target / n + even * misfit
    sums = np.array([values[:, cluster == k].sum(axis=1) for k in np.unique(cluster)])
    biases = a @ (np.diag(model) - y) - even @ gap, even @ unlearned
    return small_sample * sums.T @ sums + sum(np.outer(b, b) for b in biases)
