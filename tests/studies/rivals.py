"""BART and double machine learning, as their own manuals would have them run."""

import numpy as np
import pandas as pd
import patsy

from e2bstats.formula.functions import FUNCTIONS


def _arrays(case):
    x = pd.get_dummies(case.data.filter(regex=r"^x\d+$"), drop_first=True)
    return x.to_numpy(float), *case.data[["a", "y"]].to_numpy(float).T


def bart(case):
    """Return the posterior mean of the curve or effect, averaged over the target's rows.

    The dose's predicted value, or the propensity score, is a further input. It comes from a
    first BART, and a binary outcome gets the probit model.
    """
    from stochtree import BARTModel, OutcomeModel

    def fitted(inputs, outcome):
        settings = {"random_seed": 0, "num_threads": 1, "keep_every": 5}
        binary = set(outcome) == {0, 1}
        if binary:
            settings |= {"outcome_model": OutcomeModel(outcome="binary", link="probit")}
            settings |= {"sample_sigma2_global": False}
        model = BARTModel()
        model.sample(inputs, outcome, num_gfr=10, num_mcmc=40, general_params=settings)
        scale = "probability" if binary else "linear"
        return lambda new: model.predict(new, type="mean", terms="y_hat", scale=scale)

    x, a, y = _arrays(case)
    x = np.column_stack([x, fitted(x, a)(x)])
    predict = fitted(np.column_stack([a, x]), y)
    x = x[a == 1] if case.options.get("estimand") == "ATT" else x
    means = [predict(np.column_stack([np.full(len(x), d), x])).mean() for d in case.doses]
    return np.array(means) if case.effect is None else np.diff(means)


def dml(case):
    """Use random forests in DoubleML's interactive model, or in EconML's partially linear one.

    The latter takes the formula's curve columns as treatments. It gives the curve's shape, and
    the level is set so that the curve's mean over the observed doses is the mean outcome.
    """
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

    settings = {"min_samples_leaf": 5, "max_features": 0.5, "n_estimators": 50, "random_state": 0}
    forest = RandomForestRegressor(**settings)
    x, a, y = _arrays(case)
    if case.effect is not None:
        from doubleml import DoubleMLData, DoubleMLIRM
        from sklearn.model_selection import KFold

        score = "ATTE" if case.options.get("estimand") == "ATT" else "ATE"
        data = DoubleMLData.from_arrays(x, y, a)
        model = DoubleMLIRM(data, forest, RandomForestClassifier(**settings), score=score)
        model.set_sample_splitting(list(KFold(5, shuffle=True, random_state=0).split(x)))
        return model.fit().coef
    from econml.dml import LinearDML

    terms = case.formula.split("~")[1].split("|")[0]
    columns = patsy.dmatrix(terms, {"a": a}, patsy.EvalEnvironment([FUNCTIONS]))
    at = np.asarray(patsy.dmatrix(columns.design_info, {"a": case.doses}))[:, 1:]
    columns = np.asarray(columns)[:, 1:]
    model = LinearDML(model_y=forest, model_t=forest, cv=5, random_state=0)
    slopes = np.ravel(model.fit(y, columns, W=x).const_marginal_effect())
    return y.mean() + (at - columns.mean(axis=0)) @ slopes
