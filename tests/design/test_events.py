"""Events, times and offsets as people code them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from e2bstats import DataError, DataWarning, InferenceWarning, eb

COX = "Surv(t, e) ~ a | x1"


@pytest.fixture
def cohort(data):
    return data.assign(t=np.exp(-data.y / 3), e=1 * (data.x5 < 0.5))


@pytest.mark.parametrize("levels", [[0, 1], ["0", "1"], [False, True], ["No", "Yes"]])
@pytest.mark.parametrize("step", [1, -1])
def test_an_event_goes_by_its_value_in_any_order_of_levels(cohort, levels, step):
    coded = pd.Categorical(np.array(levels)[cohort.e], levels[::step])
    assert_allclose(eb(COX, cohort.assign(e=coded)).params, eb(COX, cohort).params)


@pytest.mark.parametrize("always", [True, "yes", "1"])
def test_everyone_may_have_the_event(cohort, always):
    assert_allclose(eb(COX, cohort.assign(e=always)).params, eb(COX, cohort.assign(e=1)).params)


def test_codes_that_could_mean_either(cohort):
    with pytest.warns(DataWarning, match="2 was taken as the event"):
        assert_allclose(eb(COX, cohort.assign(e=cohort.e + 1)).params, eb(COX, cohort).params)
    with pytest.raises(DataError, match="'e' holds words"):
        eb(COX, cohort.assign(e=np.where(cohort.e, "dead", "living")))


@pytest.mark.parametrize("horizon", [None, 1])
def test_a_time_of_zero(cohort, horizon):
    cohort["t"] = np.floor(cohort.t * 4) / 4
    later = eb(COX, cohort.assign(t=cohort.t + 1), horizon=horizon and horizon + 1)
    assert cohort.t.min() == 0
    assert_allclose(eb(COX, cohort, horizon=horizon).params, later.params)


def test_heavy_ties_warn_and_light_ones_do_not(cohort):
    with pytest.warns(InferenceWarning, match="heavily tied"):
        eb(COX, cohort.assign(t=np.ceil(cohort.t)))
    assert "tied" not in str(eb(COX, cohort.round({"t": 2})).summary())


def test_a_gaussian_offset_is_subtracted(data):
    found = eb("y ~ a + offset(x2) | x1", data, family="gaussian")
    assert_allclose(found.tidy().iloc[:, 1:], eb("y - x2 ~ a | x1", data).tidy().iloc[:, 1:])
    with pytest.raises(DataError, match="family='gaussian'"):
        eb("y ~ a + offset(x2) | x1", data)
