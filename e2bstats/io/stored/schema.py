"""What a stored result holds, and where each stored field lives in a `Fit`.

The stored names are a promise to users; the attributes they map to are not. A field is stored
under the name on the left of `_Record.fields`. After renaming an attribute, change only the right.
To add, drop or redefine a stored field, raise `VERSION` and add a step to `migrations.py`.

n is the number of analysed units, and N that of all, with the target-only ones last. k is the
number of confounder columns, q of curve columns and p of constraints.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from e2bstats._util.notes import Note
from e2bstats.design.confounders.columns import Implied, Scaling
from e2bstats.design.confounders.factored import Factored
from e2bstats.design.constraints.basis import Basis
from e2bstats.design.constraints.phi import Phi
from e2bstats.design.curve.coding import CurveBasis, LevelMap
from e2bstats.design.curve.joint import JointCurve
from e2bstats.design.curve.modifiers import Modifiers
from e2bstats.design.curve.running import RunningCurve
from e2bstats.design.design import Design
from e2bstats.design.family import Family
from e2bstats.design.sample.absorbed import Absorbed
from e2bstats.design.sample.past import later_pasts
from e2bstats.design.sample.recorded import RecordedColumn
from e2bstats.design.sample.sample import Sample, Target
from e2bstats.design.sample.sampling import Sampling
from e2bstats.design.sample.units import Measured, Units
from e2bstats.design.treatment.history import treatment_of
from e2bstats.errors import E2BWarning
from e2bstats.fitting.fit import Fit, Group, Parameters
from e2bstats.outcome.prognostic import Quality
from e2bstats.regression.kinds import restored
from e2bstats.regression.smoother import Smoother
from e2bstats.regression.weighted import Regression
from e2bstats.variance.comparison import Disagreement
from e2bstats.variance.resampling import Replicates
from e2bstats.weighting.method import Traits
from e2bstats.weighting.weights import Dual, Learned, Run, Weighting

VERSION = 5  # of the stored format; see above for when to raise it
Stored = dict[str, Any]


@dataclass(frozen=True)
class _Record:
    """Maps each stored name to an attribute of `build`, with its record if it holds one.

    Each of the `others` serves the values that are of its class.
    """

    build: Callable[..., Any]
    fields: dict[str, "str | tuple[str, _Record]"]
    others: tuple["_Record", ...] = ()

    def write(self, value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(self.write, value))
        if value is None or isinstance(value, np.ndarray):
            return value
        for other in (other for other in self.others if type(value) is other.build):
            return other.write(value)
        return {
            name: getattr(value, f) if isinstance(f, str) else f[1].write(getattr(value, f[0]))
            for name, f in self.fields.items()
        }

    def read(self, stored: Any) -> Any:
        if isinstance(stored, tuple):
            return tuple(map(self.read, stored))
        if stored is None or isinstance(stored, np.ndarray):
            return stored
        for other in (other for other in self.others if set(stored) == set(other.fields)):
            return other.read(stored)
        values = (
            (f, stored[name]) if isinstance(f, str) else (f[0], f[1].read(stored[name]))
            for name, f in self.fields.items()
        )
        return self.build(**dict(values))


_LEVEL_MAP = _Record(
    LevelMap,
    {
        "values": "values",  # of a discrete treatment's column, and
        "positions": "positions",  # those of their levels
        "runs": "runs",  # whether the values between two of one level have that level too
    },
)
_CURVE = _Record(
    CurveBasis,
    {
        "name": "name",  # the treatment's column
        "names": "names",  # (q) the coefficients
        "dropped": "dropped",  # names of redundant columns
        "kept": "kept",  # (q) positions among the formula's columns
        "shift": "shift",  # (q) and
        "rotation": "rotation",  # (q, q) make those columns orthonormal
        "levels": "levels",  # empty for a continuous treatment
        "table_doses": "table_doses",  # doses, or positions of levels, and
        "table": "table",  # the orthonormal rows there
        "constants": "constants",  # the caller's values; None if the table stands in for terms
        "level_map": ("level_map", _LEVEL_MAP),
        "order": "order",  # the values of the treatment's column, if they are ordered categories
    },
)
_CURVE.fields["inputs"] = "inputs", _CURVE  # the variables of a factor that takes several
_JOINT_CURVE = _Record(
    JointCurve,
    {
        "name": "name",  # the treatments, in words
        **{key: key for key in ("names", "dropped", "shift", "rotation")},  # as above
        "pieces": ("pieces", _CURVE),  # for each variable, and each factor that takes several
        "count": "count",  # of the treatments, which come first
        "products": "products",  # the pieces that each kind of term multiplies
        "matrix": "matrix",  # from those products to the orthonormal columns
        "summed": "summed",  # whether the treatments are one's periods
        "aliased": "aliased",  # from them to what the dropped columns would add, or None
        "borrowed": "borrowed",  # names of the caller's objects in the formula
    },
)
_RUNNING_CURVE = _Record(
    RunningCurve,
    {
        **{key: key for key in ("name", "names", "dropped", "shift", "rotation", "kept")},
        "inputs": ("inputs", _CURVE),  # the treatment and the modifiers, without terms
        "constants": "constants",
        "periods": "periods",  # their number
        "causes": "causes",  # 2 if a competing event has a model too
    },
)


def _note(text: str, warning: str) -> Note:
    classes = {kind.__name__: kind for kind in E2BWarning.__subclasses__()}
    return Note(text, classes[warning] if warning else None)


_NOTE = _Record(_note, {"text": "text", "warning": "warning"})  # the name of its class, or ""
_DESIGN = _Record(
    Design,
    {
        "formula": "formula",
        "outcome": "outcome",
        "outcome_levels": "outcome_levels",  # the levels coded 0 and 1, if any
        "outcome_form": "outcome_form",  # "", "offset", "cbind" or "Surv"
        "outcome_unit": "outcome_unit",  # names the exposure, the failures or the time
        "estimand": "estimand",
        "index": "index",  # of all the caller's rows
        "dropped_rows": "dropped_rows",  # a count for each cause
        "curve": ("curve", replace(_CURVE, others=(_JOINT_CURVE, _RUNNING_CURVE))),
        "curve_columns": "curve_columns",  # (n, q) as the formula gives them
        "argument_names": "argument_names",  # the columns behind by, cluster and the weights
        "groups": "groups",  # the levels of by
        "group_codes": "group_codes",  # positions in groups, of the analysed units first
        "notes": ("notes", _NOTE),  # on what was assumed
        "trimmed": "trimmed",  # a note on who lacked common support, or ""
        "later_rows": "later_rows",  # (2, j) start-stop rows and their units' first, or None
        "target_index": "target_index",  # of a target table, or None
        "weightless": "weightless",  # rows left out for a given weight of zero, or None
        "periods": "periods",  # of a long table, or none
        "ends": "ends",  # the time of each one's outcome, if they were balanced one by one
        "orders": "orders",  # the levels of each confounder that came as ordered categories
    },
)
_FAMILY = _Record(
    Family,
    {
        "name": "name",  # statsmodels' class names,
        "link_name": "link_name",
        "arguments": "arguments",  # and their keywords
        "link_arguments": "link_arguments",
    },
)
_SMOOTHER = _Record(
    Smoother,
    {"degree": "degree", "bandwidth": "bandwidth", "knots": "knots"},  # in standardized doses
)
_KIND = _Record(
    restored,
    {
        "name": "name",  # mean, rate, trials, risk, restrictedmean, hazard or discretehazard
        "settings": "settings",  # unit, but for a mean; a horizon; a hazard's reference and ties
    },
)
_REGRESSION = _Record(
    Regression,
    {"family": ("family", _FAMILY), "smoother": ("smoother", _SMOOTHER), "kind": ("kind", _KIND)},
)
_TREATMENT = _Record(
    treatment_of,
    {
        "name": "name",
        "label": "label",  # the term that is balanced
        "levels": "levels",
        "curve_names": "curve_names",
        "reference": "reference",  # position of the level that others are compared with
        "crossings": "crossings",  # of several treatments: the sets that share a term
        "periods": "periods",  # those that the members stand for, or none
        "fixed": "fixed",  # the position and the dose of each period in which all had the same
    },
)
_TREATMENT.fields["members"] = "members", _TREATMENT  # those treatments, or none
_MODIFIERS = _Record(
    Modifiers,
    {
        "members": ("members", _TREATMENT),
        "values": "values",  # (n, members) in their own units, or the positions of levels
        "columns": "columns",  # (n, D) the curve's factors in them, and
        "names": "names",
        "doses": "doses",  # (n, C) those in the treatments
        "dose_names": "dose_names",
        "tensor": "tensor",  # (C·D, q) gives the curve's columns from their products
        "crossings": "crossings",  # the sets of the curve's variables that share a term
    },
)
_IMPLIED = _Record(
    Implied,
    {
        "names": "names",  # (m) levels and other columns that x spans but lacks
        "coefficients": "coefficients",  # (k, m) gives them from x
        "before": "before",  # (m) the column of x that each is listed before
        "written": "written",  # (m) False for powers and products
        "contrasts": "contrasts",  # (k) marks columns of x that mix levels
    },
)
_SCALING = _Record(
    Scaling,
    {
        "names": "names",  # (k)
        "centre": "centre",  # (k) and
        "scale": "scale",  # (k) undo the standardizing
        "n_written": "n_written",  # columns from the formula; powers and products follow
        "dropped": "dropped",  # names of redundant columns
        "implied": ("implied", _IMPLIED),
    },
)
# With a factor of many levels, this stands in for a matrix: M = D A + S B.
_FACTORED = _Record(
    Factored.restored,
    {
        "dense": "dense",  # (n, d) D
        "index": "index",  # (n, f) the columns of each row's entries in S, and
        "value": "value",  # (n, f) their values
        "a": "a",  # (d, k) A
        "entries": "entries",  # B's values that are not zero,
        "positions": "positions",  # (2, entries) their rows and columns, and
        "height": "height",  # its number of rows
    },
)
_SAMPLING = _Record(
    Sampling,
    {
        "n": "n",
        "cluster": "codes",  # (n) codes from 0, or None
        "strata": "strata",  # (n) positions in sizes, or None
        "sizes": "sizes",  # the sampling units of each stratum in the whole design, or None
        "crossed": "crossed",  # (n) codes of a second kind of cluster, or None
    },
)
_RECORDED = _Record(
    RecordedColumn,
    {
        "name": "name",
        "values": "values",  # (N, visits), or (N, 1) at baseline: numbers or positions of levels
        "levels": "levels",
        "ordered": "ordered",
    },
)
_MEASURED = _Record(
    Measured,
    {
        "values": "values",  # (N, K) each period's confounder columns, standardized
        "scaling": ("scaling", _SCALING),  # what those are
        "period": "period",  # (K) positions of their periods
        "source": "source",  # (K) numbers the formula's columns; -1 at baseline
        "seen": "seen",  # (N) the number of periods
        "balanced": "balanced",  # (k) the positions of x's columns among these
        "changing": "changing",  # the data columns that change
        "flexible": "flexible",  # whether the regressions on the past have more than lines
        "recorded": ("recorded", _RECORDED),  # the data's columns; none until format 4
        "rows": "rows",  # (N, visits) positions in the index, or -1; None until format 4
    },
)
_ABSORBED = _Record(
    Absorbed,
    {
        "names": "names",  # of the factors
        "codes": "codes",  # (N, factors) from 0
        "levels": "levels",  # the number of each one's
        "partialled": "partialled",  # whether the confounders are regressed out too
    },
)
_UNITS = _Record(
    Units,
    {
        "dose": "dose",  # (N) in its own units, or the position of the level
        "a": "a",  # (N) standardized, or the position of the level
        "curve": "curve",  # (N, q) orthonormal
        "x": ("x", _FACTORED),  # (N, k) standardized; over time, the innovations
        "s": "s",  # (N) sampling weights, with mean 1 in the analysed units
        "origin": "origin",  # (N) positions in the index
        "sampling": ("sampling", _SAMPLING),
        "treatment": ("treatment", _TREATMENT),
        "scaling": ("scaling", _SCALING),
        "factors": "factors",  # (N) codes for each categorical term
        "raw": "raw",  # (N) for each numeric confounder that x does not hold as it is
        "sources": "sources",  # the data columns that the confounders use
        "modifiers": ("modifiers", _MODIFIERS),  # or None
        "by_period": ("by_period", _MEASURED),  # None with one period
        "absorbed": ("absorbed", _ABSORBED),  # None without fixed effects
    },
)
_TARGET = _Record(
    Target,
    {
        "focal": "focal",  # position of the level whose members it is, or None
        "tilt": "tilt",  # (n) the ATO's factor on the sampling weights, or None
        "is_table": "is_table",  # whether it holds only the units without an outcome
    },
)
_SAMPLE = _Record(
    Sample,
    {
        "units": ("units", _UNITS),
        "y": "y",  # (n), or (n, periods)
        "target": ("target", _TARGET),
        "base_weights": "base_weights",  # (n) or None; for ipw, the weights that were given
        "size": "size",  # (n) exposure, trials, censoring weights until format 3, or None
        "followup": "followup",  # (n, 2) time and event, or None
        "entry": "entry",  # (n) times of late entry, or None
        "competing": "competing",  # (n) marks other causes, or None
    },
)
_PHI = _Record(Phi, {"loosened": "loosened"})  # whether it has a column for every level
_BASIS = _Record(
    Basis,
    {
        "phi": ("phi", _FACTORED),  # G holds each column of phi
        "left": "left",  # times each column of left,
        "own": "marginal",  # and these columns as they are
        "names": "names",  # (p)
        "relaxable": "relaxable",  # (p) whether a penalty may loosen it
        "terms": ("terms", _PHI),
        "powers": "powers",  # the columns and exponents that marginal_moments added
    },
)
_DUAL = _Record(
    Dual,
    {
        "duals": "duals",  # (p) λ
        "log_base": "log_base",  # (n) ℓ
        "imbalance": "imbalance",  # (p) the weighted means of G
        "inverse_root": "inverse_root",  # R, where R Rᵀ is the inverse Hessian
        "steps": "steps",
        "gamma": "gamma",
        "norm": "norm",
        "tol": "tol",
        "forced": "forced",  # whether infeasibility brought the penalty in
    },
)
_RUN = _Record(
    Run,
    {
        "parameters": "parameters",  # the network's, if there was one, for the record only
        "steps": "steps",  # the steps at which
        "losses": "losses",  # these losses were taken
        "eb_loss": "eb_loss",
    },
)
_TRAINED = _Record(
    Learned,
    {
        "run": ("run", _RUN),
        "rows": "rows",  # how many were trained on
        "log_densities": "log_densities",  # (n, 2) log p(a) and log p(a | x), if a network ran
    },
)
_WEIGHTING = _Record(
    Weighting,
    {
        "weights": "weights",  # (n) or (n, periods), with mean 1, sampling weights included
        "basis": ("basis", _BASIS),
        "dual": ("dual", _DUAL),  # None unless the method balances
        "trained": ("trained", _TRAINED),  # None unless the method trains
    },
)
_QUALITY = _Record(
    Quality,
    {
        "ridge_r2": "ridge_r2",  # out of fold, without learned scores
        "r2": "r2",  # the same, for the model in use
        "learner": "learner",  # in words
        "used": "used",  # whether its scores count
        "correlation": "correlation",  # of the noise within clusters, or None
    },
)
_DISAGREEMENT = _Record(
    Disagreement,
    {
        "theta": "theta",  # plain EB's
        "pvalue": "pvalue",
        "terms": "terms",  # that explain the gap
        "tried": "tried",  # keywords of eb that close it, with their θ; None if none were tried
    },
)


def _group(sample: Sample, weighting: Weighting, **fields: Any) -> Group:
    """Fit the regressions on the past and on the modifiers again. The units determine them."""
    if weighting.weights.ndim > 1:  # balanced period by period, without such regressions
        return Group(sample, weighting, **fields)
    pasts = later_pasts(sample.units, sample.target_weights / sample.n, sample.n)
    sample = replace(sample, later_pasts=tuple(pasts))
    basis = replace(weighting.basis, terms=Phi.of(sample.within, weighting.basis.terms.loosened))
    return Group(sample, replace(weighting, basis=basis), **fields)


_GROUP = _Record(
    _group,
    {
        "sample": ("sample", _SAMPLE),
        "weighting": ("weighting", _WEIGHTING),
        "response": "response",  # (n) what the curve was fitted to: y, or y augmented
        "quality": ("quality", _QUALITY),  # None without an outcome model
        "bias_share": "bias_share",  # of the squared standard error, or None
        "disagreement": (
            "disagreement",
            _DISAGREEMENT,
        ),  # None unless plain EB differs beyond noise
    },
)
_ESTIMATE = _Record(
    Parameters,
    {
        "theta": "theta",  # orthonormal coefficients or values at knots, group after group
        "covariance": "covariance",
        "vcov": "vcov",
        "description": "description",
        "df": "df",  # the least of the subgroups', or None for normal intervals
        "clusters": "clusters",
        "failed": "failed",  # bootstrap replicates
    },
)
_TRAITS = _Record(
    Traits,
    {"name": "name", "title": "title", "knob": "knob"},  # the keyword that evens weights out, or ""
)
_ENSEMBLE = _Record(Replicates, {"thetas": "thetas", "failed": "failed"})  # a row per member
FIT = _Record(
    Fit,
    {
        "method": ("method", _TRAITS),
        "call": "call",
        "design": ("design", _DESIGN),
        "regression": ("regression", _REGRESSION),
        "augmented": "augmented",
        "groups": ("groups", _GROUP),  # one for each level of by, or one in all
        "estimate": ("estimate", _ESTIMATE),
        "ensemble": ("ensemble", _ENSEMBLE),
        "seed": "seed",  # for the outcome models that policies learn later
    },
)
FIT.fields["copies"] = "copies", FIT  # of a pooled result: the fit to each imputed table
