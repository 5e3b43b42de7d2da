"""What a panel's doses do within its units, and which changes that can speak for."""

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.sample.sample import Sample
from e2bstats.design.sample.units import Units


def movers(sample: Sample, position: int) -> Array:
    """Mark the levels of the first absorbed factor in which the treatment at `position` changes."""
    assert sample.units.absorbed is not None
    unit = sample.units.absorbed.codes[:, 0]
    dose = np.atleast_2d(sample.dose.T)[position]
    last = np.zeros(unit.max() + 1)
    last[unit] = dose
    return np.asarray(np.bincount(unit, dose != last[unit]) > 0)


def never_at(sample: Sample, position: int, levels: Array | float) -> Array:
    """Mark the rows (n) whose unit never had these `levels` of the treatment at `position`."""
    assert sample.units.absorbed is not None
    unit = sample.units.absorbed.codes[:, 0]
    given = np.atleast_2d(sample.dose.T)[position].astype(int)
    had = np.zeros((unit.max() + 1, len(sample.treatment.each[position].levels)), bool)
    had[unit, given] = True
    return np.asarray(~had[unit, np.asarray(levels, int)])


def member_within(sample: Sample, position: int) -> Sample:
    """Return the sample within, with one treatment: a dose less its fixed effects, or levels."""
    view = sample.within
    alone = sample.member(position)
    if alone.treatment.discrete:
        return view.changed(treatment=alone.treatment, a=alone.a, dose=alone.dose)
    return view.member([member.name for member in view.treatment.each].index(alone.treatment.name))


def unsupported_change(sample: Sample, shifted: Units) -> float:
    """Return the share of rows that a policy takes where no change within a unit has gone."""
    beyond = np.zeros(sample.n, bool)
    pairs = zip(sample.treatment.split(sample.dose), np.atleast_2d(shifted.dose.T))
    for j, ((member, natural), new) in enumerate(pairs):
        if member.discrete:
            beyond |= never_at(sample, j, new)
            continue
        seen = member_within(sample, j).dose
        for values, asked in ((natural, new), (seen, seen + new - natural)):
            beyond |= (new != natural) & ((asked < values.min()) | (asked > values.max()))
    return float(sample.target_mean(beyond))
