"""The real data that ships with the package."""

from importlib.resources import files

import pandas as pd

EXAMPLE_FORMULA = (
    "wt82_71 ~ smkintensity82_71 | sex + race + age + C(education) + smokeyrs + C(exercise)"
    " + C(active) + wt71"
)


def pack_a_day() -> pd.DataFrame:
    """Return the example's rows. Lighter smokers cannot cut down by as much as these can."""
    return nhefs().query("smokeintensity == 20").reset_index(drop=True)


def nhefs() -> pd.DataFrame:
    """Return 1,566 smokers who were followed from 1971 to 1982.

    Returns
    -------
    DataFrame
        `wt82_71` is the change in weight (kg) and `death` is 1 for death by 1992.
        `smkintensity82_71` is the change in cigarettes per day and `qsmk` is 1 for quitting.
        Measured in 1971 are `sex` (1 is female), `race` (1 is not white), `age`, `education`
        (1 to 5), `smokeintensity` (cigarettes per day), `smokeyrs`, `exercise` and `active`
        (0 is most, 2 is least) and `wt71` (kg). `seqn` identifies the person.

    Notes
    -----
    From the NHANES I Epidemiologic Follow-up Study of the US National Center for Health
    Statistics, as prepared for Hernán and Robins, *Causal Inference: What If*, and distributed
    in the Python package causaldata 0.1.5 (MIT licence).

    Examples
    --------
    >>> from e2bstats import datasets
    >>> datasets.nhefs().shape
    (1566, 14)
    """
    with files(__package__).joinpath("nhefs.csv").open("rb") as file:
        return pd.read_csv(file)


def nhefs_followup() -> pd.DataFrame:
    """Return more columns for the rows of `nhefs`: join them with ``nhefs().join(...)``.

    Returns
    -------
    DataFrame
        `months` is the time from the start of 1983 to death, or to the end of 1992. The others
        have missing values: `cholesterol` (mg/dl) and `income` (a bracket, from 11 to 22) in 1971,
        and `sbp`, systolic blood pressure in 1982.

    Notes
    -----
    The source is that of `nhefs`.

    Examples
    --------
    >>> from e2bstats import datasets
    >>> len(datasets.nhefs().join(datasets.nhefs_followup()))
    1566
    """
    with files(__package__).joinpath("nhefs_followup.csv").open("rb") as file:
        return pd.read_csv(file)
