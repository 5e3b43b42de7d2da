"""A user's learner may be wrapped or stacked, and gets the sampling weights or a warning."""

import sys

import pytest
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor

from e2bstats import DataWarning, E2BError, eb

TREE = DecisionTreeRegressor(max_leaf_nodes=8, random_state=0)


@pytest.fixture
def slope(data):
    data = data.assign(y=data.y + 6 * (data.x1 > 0) * (data.x2 > 0), s=1 + 8 * (data.index % 2))

    def fitted(learner, **options):
        return eb("y ~ a | x1 + x2", data, augment=True, learner=learner, **options).params["a"]

    return fitted


@pytest.mark.parametrize(
    "wrapped",
    [
        GridSearchCV(make_pipeline(TREE), {}, cv=2),
        TransformedTargetRegressor(TREE),
        VotingRegressor([("tree", TREE)]),
    ],
)
def test_a_wrapper_passes_the_weights_on(slope, wrapped):
    alone = slope(TREE, sampling_weights="s")
    assert slope(wrapped, sampling_weights="s") == pytest.approx(alone)


def test_a_stack(slope):
    stack = StackingRegressor([("tree", TREE), ("line", Ridge())], cv=2)
    assert slope(stack, sampling_weights="s") == pytest.approx(1, abs=0.3)


def test_a_learner_without_weights_warns(slope):
    with pytest.warns(DataWarning, match="KNeighborsRegressor cannot be given sample_weight"):
        slope(KNeighborsRegressor(), sampling_weights="s")


def test_the_remedy_for_a_missing_lightgbm_works(slope, monkeypatch):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    with pytest.raises(E2BError, match="learner="):
        slope(None)
    assert slope(TREE) == pytest.approx(1, abs=0.3)


def test_a_learner_needs_none_of_scikit_learn_s_tags(slope):
    class Line:
        def get_params(self, deep=True):
            return {}

        def set_params(self):
            return self

        def fit(self, x, y):
            self.model_ = Ridge().fit(x, y)
            return self

        def predict(self, x):
            return self.model_.predict(x)

    assert slope(Line()) == slope(Ridge())
