"""The learners of the prognostic scores: boosted trees, or the user's scikit-learn model."""

import inspect
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from e2bstats._util.arrays import ALL, Array, Rows
from e2bstats._util.progress import tick
from e2bstats._util.threads import thread_map
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import E2BError, clipped, shown
from e2bstats.outcome.crossfit import CrossFit, Folded, averaged, best_share
from e2bstats.outcome.features import Features
from e2bstats.outcome.shrinkage import NO_GAIN, gain_over

_MOST_TREES = 500  # bounds the time if the out-of-fold loss keeps falling
_CHECK_EVERY = 5  # trees; a check predicts every row, so finer ones would cost time
_THREADED_ROWS = 5000  # from which the folds grow in threads; for speed only
_PATIENCE = 4  # checks without a gain; fewer would save time, and stop at a chance rise
# Small trees, with a floor and a penalty on each leaf, give up detail to fit less of the noise.
_TREE_SETTINGS = {
    "num_leaves": 8,
    "learning_rate": 0.2,  # this and the bins are quicker than LightGBM's own, and as good
    "max_bin": 63,
    "min_data_in_leaf": 10,
    "lambda_l2": 3.0,
    "boost_from_average": False,
    "metric": "none",
    "num_threads": 1,
    "deterministic": True,
    "force_row_wise": True,
    "verbosity": -1,
}


def _on_grid(predict: Callable[[Array], Array], doses: Array, x: Array) -> Array:
    """Predict (m, j) for confounders x (m, k) at each row of the treatment's columns `doses`."""
    inputs = np.hstack([np.repeat(doses, len(x), axis=0), np.tile(x, (len(doses), 1))])
    return predict(inputs).reshape(len(doses), -1).T


def learn(
    rows: Folded,
    features: Features,
    start: CrossFit,
    learner: Any,
    seed: int,
    rival: CrossFit | None = None,
) -> tuple[str, CrossFit]:
    """Return the name and the fits of the user's learner, or else of `boosted_trees`."""
    if not features.factors.plain:  # trees would mix innovations with their past
        return "an additive model", start
    if learner is None:
        return "boosted trees", boosted_trees(rows, features, start, rival)
    return type(learner).__name__, _users_learner(rows, learner, seed)


def boosted_trees(
    rows: Folded, features: Features, start: CrossFit, rival: CrossFit | None = None
) -> CrossFit:
    """Add trees to each fold's `start`, for as long as the out-of-fold loss falls.

    The first two repetitions choose how many. If they add next to nothing to a `rival`, the trees
    would get a shrinkage weight of 0, and the other repetitions are spared. Without LightGBM it
    adds none: a fit that depends on them calls `check_trees` first.
    """
    try:
        import lightgbm
    except (OSError, ImportError):
        return start

    def confounders(sample: Sample) -> Array:
        return features.recoding(sample.x[:])[:, : features.recoding.n_written]

    def doses(a: Array) -> Array:
        a = features.doses.centred(a)  # LightGBM's bins have an edge at zero
        return treatment.every_column(a) if treatment.sides > 2 else a[:, None]

    treatment = rows.sample.treatment
    inputs = np.hstack([doses(rows.sample.a), confounders(rows.sample)])
    settings = _TREE_SETTINGS | {"objective": rows.scale.objective}
    offsets = rows.scale.bounded(start.etas)
    kept, y, weights = _merged(rows, inputs)
    y = rows.scale.possible(y)  # LightGBM takes no others; the trees are judged on the real ones
    binned = lightgbm.Dataset(inputs[kept], y, weight=weights, params=settings).construct()

    def new_booster(k: int) -> Any:
        seen = np.flatnonzero(~rows.held_out[k][kept])
        data = binned.subset(seen).construct().set_init_score(offsets[k][kept][seen])
        return lightgbm.Booster(settings, data)

    leading = rows.first(2)
    boosters = [new_booster(k) for k in range(len(leading.held_out))]
    n_trees, eta = _boost(leading, boosters, inputs, leading.out_of_fold(offsets))
    if rival is not None:
        rival_eta = leading.out_of_fold(rival.etas)
        mixed = rival_eta + best_share(leading, rival_eta, eta) * (eta - rival_eta)
        if not gain_over(leading, rival_eta, mixed) > NO_GAIN:
            return start
    if not n_trees:
        return start
    for k in range(len(boosters), len(offsets)):
        boosters.append(new_booster(k))
        for _ in range(n_trees):
            boosters[k].update()
        tick()
    trees = [partial(_added, booster, 0, n_trees) for booster in boosters]

    def predict(sample: Sample, models: Array, grid: Array, pooled: float) -> Array:
        x = confounders(sample)
        columns = doses(grid)
        added = averaged(lambda k, at: _on_grid(trees[k], columns, x[at]), models, len(grid))
        return rows.scale.bounded(start.predict(sample, models, grid, pooled)) + added

    return CrossFit(predict, offsets + [added(inputs) for added in trees])


def _merged(rows: Folded, inputs: Array) -> tuple[Rows, Array, Array]:
    """Merge a cluster's rows that have the same inputs, so that a leaf cannot fit its noise.

    Return the first row of each set, its mean outcome, and its weight over its design effect.
    """
    cluster = rows.sample.sampling.codes
    s = rows.sample.s
    if cluster is None or not rows.correlation:
        return ALL, rows.y, s
    keys = np.column_stack([cluster, inputs])
    _, first, codes = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    codes = codes.ravel()
    counts = np.bincount(codes)
    weights = np.bincount(codes, s)
    totals = np.bincount(codes, s * rows.y)
    order = np.argsort(first)
    effect = 1 + rows.correlation * (counts - 1)
    return first[order], (totals / weights)[order], (weights / effect)[order]


def _added(booster: Any, first: int, count: int, inputs: Array) -> Array:
    """Return the sum of `count` trees, from number `first`."""
    if booster.current_iteration() <= first:  # it found no more splits
        return np.zeros(len(inputs))
    return np.asarray(booster.predict(inputs, first, count, raw_score=True, num_threads=1))


def _boost(rows: Folded, boosters: list[Any], inputs: Array, eta: Array) -> tuple[int, Array]:
    """Grow all folds in step from the out-of-fold `eta`, and return their count and best η."""
    tests = [np.ascontiguousarray(inputs[held_out]) for held_out in rows.held_out]
    losses = [rows.loss(eta)]
    best = eta.copy()
    threaded = len(inputs) >= _THREADED_ROWS

    def grow(done: int, k: int) -> Array:
        if threaded:  # LightGBM keeps its silence for each thread apart
            boosters[k].reset_parameter({"verbosity": -1})
        for _ in range(_CHECK_EVERY):
            boosters[k].update()
        return _added(boosters[k], done, _CHECK_EVERY, tests[k])

    for done in range(0, _MOST_TREES, _CHECK_EVERY):
        grown = (thread_map if threaded else map)(partial(grow, done), [*range(len(boosters))])
        for held_out, added in zip(rows.held_out, grown):
            eta[held_out] += added / len(rows.models)
        losses.append(rows.loss(eta))
        best = eta.copy() if losses[-1] < min(losses[:-1]) else best
        tick()
        if len(losses) - 1 - np.argmin(losses) >= _PATIENCE:
            break
    # The least loss alone would jump between near ties, so the counts are averaged by likelihood.
    mean = rows.scale.mean(best)
    dispersion = np.mean(rows.sample.s * (rows.y - mean) ** 2) / rows.scale.variance(mean).mean()
    likelihood = np.exp((min(losses) - np.array(losses)) / (dispersion or np.inf))
    return round(_CHECK_EVERY * np.average(range(len(losses)), weights=likelihood)), best


def check_trees() -> None:
    """Refuse to go on without the default learner."""
    try:
        import_module("lightgbm")
    except (OSError, ImportError):
        raise E2BError(
            "LightGBM cannot be loaded, usually for lack of OpenMP. Install that (brew install "
            "libomp, or apt install libgomp1), or pass a scikit-learn model as learner=."
        ) from None


def check_learner(learner: Any) -> None:
    """Refuse what is not a scikit-learn estimator."""
    # An unfitted stack hides its predict, so ask the class too.
    has = (
        hasattr(learner, m) or hasattr(type(learner), m) for m in ("fit", "predict", "get_params")
    )
    if isinstance(learner, type) or not all(has):
        raise E2BError(
            "learner must be a scikit-learn regressor or classifier, such as "
            f"RandomForestRegressor(), not {shown(learner)}."
        )


def _users_learner(rows: Folded, learner: Any, seed: int) -> CrossFit:
    """Fit copies of the user's learner, to the outcome in its own units."""
    from sklearn.base import is_classifier

    scale = rows.scale
    sample = rows.sample
    tagged = hasattr(learner, "__sklearn_tags__")
    classifier = is_classifier(learner) if tagged else hasattr(learner, "predict_proba")
    unsuited = E2BError(
        "A classifier as learner needs an outcome with two values, and a predict_proba method. Use "
        "a regressor."
    )
    # A censored risk's outcomes lie around 0 and 1, and a classifier learns the nearer one.
    censored = sample.followup is not None and scale.objective == "cross_entropy"
    if classifier and not (censored or np.isin(rows.y, (0, 1)).all()):
        raise unsuited
    written = sample.scaling.n_written
    inputs = np.hstack([sample.treated, sample.x[:, :written]])
    y = (rows.y > 0.5).astype(int) if classifier else sample.y
    keyword = np.ptp(sample.s) > 0 and weight_keyword(learner)
    estimators = [seeded_copy(learner, seed) for _ in rows.held_out]
    for model, held_out in zip(estimators, rows.held_out):
        weights = {keyword: sample.s[~held_out]} if keyword else {}
        _explained(partial(model.fit, inputs[~held_out], y[~held_out], **weights))
        if classifier and not hasattr(model, "predict_proba"):
            raise unsuited
        tick()

    def eta(model: Any, new: Array) -> Array:
        if classifier:
            mean = _explained(lambda: model.predict_proba(new) @ model.classes_)
        else:
            mean = _explained(lambda: (np.ravel(model.predict(new)) - scale.centre) / scale.unit)
        if len(mean) != len(new) or not np.isfinite(mean).all():
            raise E2BError("The learner must predict one finite number for each row.")
        return scale.link(mean)

    def predict(new_rows: Sample, models: Array, grid: Array, pooled: float) -> Array:
        x = new_rows.x[:, :written]
        columns = new_rows.treatment.columns(grid)
        return averaged(
            lambda k, at: _on_grid(partial(eta, estimators[k]), columns, x[at]), models, len(grid)
        )

    return CrossFit(predict, np.array([eta(model, inputs.copy()) for model in estimators]))


def takes_weights(model: Any) -> bool:
    """Tell whether a model's `fit` names `sample_weight`."""
    return "sample_weight" in inspect.signature(model.fit).parameters


def weight_keyword(model: Any) -> str | None:
    """Return the keyword of `fit` that carries weights to the models inside, if there is one."""
    if hasattr(model, "steps"):  # a pipeline
        name, last = model.steps[-1]
        return (inner := weight_keyword(last)) and f"{name}__{inner}"
    kinds = [parameter.kind for parameter in inspect.signature(model.fit).parameters.values()]
    members = [member for _, member in getattr(model, "estimators", ()) if member != "drop"]
    if members:  # a stack or a vote gives all its members the same keyword
        final = getattr(model, "final_estimator", None)
        members += [] if final is None else [final]
        return "sample_weight" if {*map(weight_keyword, members)} == {"sample_weight"} else None
    inside = (getattr(model, name, None) for name in ("estimator", "regressor"))
    wrapped = next((member for member in inside if member is not None), None)
    if takes_weights(model):  # a pipeline inside would need another keyword
        return None if hasattr(wrapped, "steps") else "sample_weight"
    passed_on = wrapped is not None and inspect.Parameter.VAR_KEYWORD in kinds
    return weight_keyword(wrapped) if passed_on else None


def seeded_copy(estimator: Any, seed: int) -> Any:
    """Clone a scikit-learn estimator, and seed whatever the user left unseeded."""
    from sklearn.base import clone

    copy = clone(estimator)
    unseeded = [k for k, v in copy.get_params().items() if v is None and k.endswith("random_state")]
    return copy.set_params(**dict.fromkeys(unseeded, seed % 2**32))


def _explained(call: Callable[[], Any]) -> Any:
    try:
        return call()
    except Exception as error:  # a user's learner may raise anything
        reason = f"{type(error).__name__}: {clipped(str(error), 200)}"
        raise E2BError(f"The learner raised {reason}") from error
