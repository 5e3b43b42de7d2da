"""A wide set of features of dose and confounders, each the product of one of each."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, combinations
from typing import Any, ClassVar, Protocol

import numpy as np

from e2bstats._util.arrays import (
    ALL,
    PILOT_ROWS,
    Array,
    Rows,
    row_blocks,
    some_rows,
    working_precision,
)
from e2bstats._util.limits import check_cells
from e2bstats.design.confounders.expansion import BasisExpansion, Winsorized
from e2bstats.design.sample.sample import Sample
from e2bstats.outcome.dose_factors import DoseFactors, Form
from e2bstats.outcome.products import Product, predictive_products
from e2bstats.outcome.recoding import Recoding
from e2bstats.outcome.ridge import Ridge

# These are not crossed with the dose: they follow it closely, so that costs up to 5% more error.
CHOSEN = ("chosen products", "shapes of chosen products")
# "Shapes" are nonlinear terms. Pickled priors hold these names, so they must stay.
BLOCKS = (
    "linear",
    "squares",
    "cubes",
    "steps",
    "products",
    "outliers",
    "dose",
    "dose powers",
    "dose steps",
    "dose × linear",
    "dose × squares",
    "raw dose",
    "scores",
    "dose × scores",
    "dose shapes × scores",
    "score shapes",
    "dose × score shapes",
    "dose products",
    "modifiers",
    "dose × modifiers",
    "dose shapes × modifiers",
    "jumps",
    *CHOSEN,
)
LINES = ("linear", "dose", "raw dose", "dose powers", "dose steps", "dose products")
ADDITIVE = (*LINES, "squares", "steps", *CHOSEN)
_NONLINEAR_DOSE_BLOCKS = {
    Form.SQUARE: "dose powers",
    Form.CUBE: "dose powers",
    Form.STEP: "dose steps",
    Form.PRODUCT: "dose products",
    Form.NONLINEAR_PRODUCT: "dose products",
    Form.RAW: "raw dose",  # apart, or its huge variance would be pooled with the other dose's
}
_MODIFIED = "modifiers", "dose × modifiers", "dose shapes × modifiers"
_RICH_COLUMNS = 20  # confounders that get more than a line and a square; p² pairs limit it
_CUBE_LIMIT = 3.0  # SDs, beyond which a few rows would decide a cube's coefficient
Entry = tuple[str, int, int, int]  # block, dose factor, confounder factor, group within the block


class ConfounderTerms(Protocol):
    """The functions of the confounders, after the constant, that multiply the dose's.

    `plain` says that they are functions of x as it was measured, which a learner may add to.
    """

    plain: ClassVar[bool]

    @property
    def width(self) -> int:
        """Their number."""

    def fill(self, sample: Sample, rows: Rows, used: Array, out: Array) -> None:
        """Write them for some rows to `out` (width, m). Those not marked `used` may be left."""

    def on(self, sample: Sample) -> "ConfounderTerms":
        """Return those of a resample."""


@dataclass(frozen=True)
class ConfounderFactors:
    """Lines, their basis `expansion`, products of `pairs` of the `rich` ones, and their outliers.

    Last come the `chosen` products, which predict the treatment, their jumps and their expansion.
    """

    plain: ClassVar[bool] = True
    recoding: Recoding
    winsorized: Winsorized
    expansion: BasisExpansion
    rich: Array
    pairs: Array
    chosen: tuple[Product, ...]
    chosen_expansion: BasisExpansion

    @property
    def width(self) -> int:
        return (
            len(self.recoding.source)
            + len(self.expansion.parent)
            + self.pairs.shape[1]
            + len(self.winsorized.columns)
            + 2 * len(self.chosen)  # a line and a jump
            + len(self.chosen_expansion.parent)
        )

    def fill(self, sample: Sample, rows: Rows, used: Array, out: Array) -> None:
        x = self.recoding(sample.x[rows])
        excess = self.winsorized(x)
        sizes = x.shape[1], len(self.expansion.parent), self.pairs.shape[1], excess.shape[1]
        edges = [0, *accumulate(sizes), len(out)]
        lines, expanded, products, outliers, chosen = map(slice, edges, edges[1:])
        z = out[lines]
        z[:] = x.T
        if used[expanded].any():
            out[expanded][used[expanded]] = self.expansion.only(used[expanded])(z.T).T
        if used[products].any():
            np.multiply(z[self.pairs[0]], z[self.pairs[1]], out=out[products])
        out[outliers] = excess.T
        if used[chosen].any():
            values = _values_of(self.chosen, x)
            jumps = [product.jump(x) for product in self.chosen]
            out[chosen] = np.vstack([values.T, jumps, self.chosen_expansion(values).T])

    def on(self, sample: Sample) -> "ConfounderTerms":
        return self

    @property
    def subjects(self) -> list[str]:
        """The column or the product that each is a function of, in the user's names."""
        return self._named("{}", "{}")

    def labels(self, dose: str) -> list[str]:
        """Say what each is about, beside entropy balancing's own constraints."""
        dose = dose.replace("{", "{{").replace("}", "}}")
        return self._named(f"{{}} (beyond its correlation with {dose})", "nonlinear terms in {}")

    def _named(self, of_line: str, of_expansion: str) -> list[str]:
        names = self.recoding.names

        def product_name(columns: Iterable[int]) -> str:
            return ":".join(names[j] for j in sorted(columns, key=self.recoding.source.__getitem__))

        lines = list(map(of_line.format, names))
        nonlinear = [of_expansion.format(names[j]) for j in self.expansion.parent]
        products = [product_name(pair) for pair in self.pairs.T]
        chosen = [product_name(product.columns) for product in self.chosen]
        outliers = [lines[j] for j in self.winsorized.columns]
        chosen_nonlinear = [chosen[j] for j in self.chosen_expansion.parent]
        return [*lines, *nonlinear, *products, *outliers, *chosen, *chosen, *chosen_nonlinear]


def _values_of(products: tuple[Product, ...], x: Array) -> Array:
    return np.reshape([product(x) for product in products], (len(products), len(x))).T


@dataclass(frozen=True)
class Features:
    """Feature k is ``doses(a)[:, u[k]] * of_confounders(sample)[:, v[k]]``.

    Being a product, its true curve is known: the dose factor times the other's mean, or its
    regression on the columns of the `modifiers`, of which there are so many besides 1. Features
    of one `block` are of one kind, and those of one `group` also share their columns. The
    prognostic `scores` have a row for each position in the caller's table, to serve resamples too.

    In a panel, a feature's values are taken less its fixed effects: the column of `effects` (L, all
    features) that `column` (P) gives. Those of all rows so serve for any few of them.
    """

    recoding: Recoding
    factors: ConfounderTerms
    doses: DoseFactors
    modifiers: int
    u: Array
    v: Array
    block: Array
    group: Array
    scores: Array | None = None
    effects: Array | None = None
    column: Array | None = None

    @cached_property
    def _used(self) -> Array:
        return np.isin(np.arange(self.shape[0]), self.v)

    def of_confounders(self, sample: Sample, rows: Rows = ALL, dtype: type = float) -> Array:
        """Return the confounder factors (m, V); the first is 1. Unused ones may be 0."""
        origin = sample.origin[rows]
        out: Array = np.zeros((self.shape[0], len(origin)), dtype)
        out[0] = 1
        end = 1 + self.factors.width
        self.factors.fill(sample, rows, self._used[1:end], out[1:end])
        if sample.modifiers is not None:
            out[end : end + self.modifiers] = sample.modifiers.columns[rows, 1:].T
        if self.scores is not None:
            out[end + self.modifiers :] = self.scores[origin].T
        return out.T

    def on(self, sample: Sample) -> "Features":
        """Return the same features of a resample."""
        return replace(self, factors=self.factors.on(sample)).absorbing(sample)

    def absorbing(self, sample: Sample, like: "Features | None" = None) -> "Features":
        """Find their fixed effects in a sample, if it has any. `like` has the first ones'."""
        if (absorbed := sample.units.absorbed) is None:
            return self
        count = len(self.u)
        check_cells("The features' fixed effects", sum(absorbed.levels), count, "Use eb.")
        known = 0 if like is None else len(like.u)
        new = replace(self, effects=None, column=None).only(np.arange(count) >= known)
        totals = np.zeros((sum(absorbed.levels), count - known))
        order = np.argsort(absorbed.codes[:, 0], kind="stable")  # so that a block has few levels
        for block in row_blocks(sample.n, count - known):
            rows = order[block]
            values = new(sample, rows, working_precision(sample.n))
            absorbed.take(rows).add_totals(values * sample.s[rows, None], totals)
        effects = sample.units.projection.solve(totals)
        if like is not None and like.effects is not None:
            effects = np.hstack([like.effects, effects])
        return replace(self, effects=effects, column=np.arange(count))

    def __call__(self, sample: Sample, rows: Rows = ALL, dtype: type = float) -> Array:
        """Return the features themselves (m, P)."""
        values = self.of_confounders(sample, rows, dtype).T[self.v]
        if len(crossed := np.flatnonzero(self.u)):
            values[crossed] *= self.doses(sample.a[rows]).T.astype(dtype)[self.u[crossed]]
        if self.effects is not None and (absorbed := sample.units.absorbed) is not None:
            values -= absorbed.take(rows).at(self.effects).T[self.column]
        return values.T

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of confounder factors and of dose factors."""
        width = 1 + self.factors.width + self.modifiers
        width += 0 if self.scores is None else self.scores.shape[1]
        return width, len(self.doses.form)

    def table(self, fit: Ridge) -> Array:
        """Return C (V, U), with which a fit predicts ``of_confounders @ C @ of_dose`` in a row."""
        table = np.zeros(self.shape)
        table[self.v, self.u] = fit.coef
        table[0, 0] = fit.y_mean - fit.mean @ fit.coef
        return table

    def with_scores(
        self, sample: Sample, scores: Array, propensity: bool
    ) -> tuple["Features", Array]:
        """Add the learned `scores` (N, r) as confounders, crossed with every dose factor.

        Nonlinear terms in the scores let the regression undo a learner's shrinkage. If the last is
        a `propensity` score it gets only a line, since its products with the dose would extrapolate
        just where overlap fails. Also return the score behind each new feature.
        """
        count = scores.shape[1]
        if not count:
            return self, np.zeros(0, int)
        first = self.shape[0]
        prognostic = range(count - propensity)
        form = self.doses.form
        nonlinear = np.arange(len(prognostic) if sample.treatment.discrete else 1)
        expansion = BasisExpansion.fit(scores[: sample.n], nonlinear, nonlinear, _CUBE_LIMIT)
        entries: list[Entry] = [("scores", 0, first + r, r) for r in range(count)]
        for u in np.flatnonzero((form > Form.CONSTANT) & (form < Form.NONLINEAR_PRODUCT)).tolist():
            block = "dose × scores" if form[u] == Form.LINE else "dose shapes × scores"
            kind = form[u] + len(Form) * self.doses.owner[u]  # the steps share a group
            entries += [(block, u, first + r, kind * count + r) for r in prognostic]
        for u in (0, *self.doses.lines):
            block = "dose × score shapes" if u else "score shapes"
            groups = (3 * min(u, 1) + expansion.kind) * count + expansion.parent
            entries += [(block, u, first + count + j, group) for j, group in enumerate(groups)]
        added = _laid_out(entries)
        added["group"] += self.group.max() + 1
        origin = sample.units.origin
        by_origin = np.zeros((origin.max() + 1, count + len(expansion.parent)))
        by_origin[origin] = np.hstack([scores, expansion(scores)])
        joined = {name: np.r_[getattr(self, name), values] for name, values in added.items()}
        parents = np.r_[np.arange(count), expansion.parent][added["v"] - first]
        return replace(self, scores=by_origin, **joined).absorbing(sample, self), parents

    def labels(self, sample: Sample) -> list[str]:
        """Say in the user's names what each feature is about, before scores are added."""
        assert isinstance(self.factors, ConfounderFactors)
        dose = sample.treatment.label
        about = [f"the distribution of {dose}", *self.factors.labels(dose)]
        about += sample.modifiers.names[1:] if sample.modifiers else ()
        return [about[v] for v in self.v]

    def roles(self, sample: Sample) -> list[str]:
        """Say in the same way what each would do to a regression on lines."""
        assert isinstance(self.factors, ConfounderFactors)
        dose = sample.treatment.label
        about = [
            "",
            *self.factors.subjects,
            *(sample.modifiers.names[1:] if sample.modifiers else ()),
        ]

        def role(u: int, v: int) -> str:
            if not u:
                return f"nonlinear confounding by {about[v]}"
            return (
                f"an effect that varies with {about[v]}" if v else f"a curve that bends in {dose}"
            )

        return list(map(role, self.u, self.v))

    def of_blocks(self, names: Collection[str]) -> "Features":
        """Keep the features of these blocks."""
        return self.only(np.isin(self.block, [BLOCKS.index(name) for name in names]))

    def only(self, kept: Array) -> "Features":
        """Keep the features marked in `kept`."""
        by_feature = {name: getattr(self, name) for name in ("u", "v", "block", "group", "column")}
        return replace(self, **{k: v[kept] for k, v in by_feature.items() if v is not None})


def build_features(sample: Sample, recoding: Recoding) -> Features:
    """Lay out the features from the doses and confounders; the outcome plays no part."""
    pilot = sample.take(some_rows(sample.n, PILOT_ROWS))
    x = recoding(pilot.x[:])
    written = recoding.n_written
    width = x.shape[1]
    squared = np.flatnonzero(~recoding.binary[:written])
    winsorized = Winsorized.fit(x, squared, np.sort(recoding.values * recoding.sign, axis=0))
    winsorized(x)  # in place
    dosed = sample.within.take(some_rows(sample.n, PILOT_ROWS)) if sample.absorbs else pilot
    treated = dosed.treatment.every_column(dosed.a)
    treated = treated - treated.mean(axis=0)
    # A column's covariance with the treatment, and its square's, whose SD is √2 for normal data.
    relevance = np.abs(treated.T @ x[:, :written]).sum(axis=0)
    relevance[squared] += np.abs(treated.T @ x[:, squared] ** 2).sum(axis=0) / np.sqrt(2)
    ranked = np.argsort(-(relevance / pilot.n).round(9), kind="stable")[:_RICH_COLUMNS]
    rich = np.sort(ranked)
    expansion = BasisExpansion.fit(x, squared, np.intersect1d(rich, squared), _CUBE_LIMIT)
    doses = DoseFactors.of(sample.treatment, sample.a, pilot.a)
    pairs = np.array(list(combinations(rich, 2)), dtype=int).reshape(-1, 2).T
    # Trees find a product with a two-valued column by themselves.
    chosen = predictive_products(dosed, x, expansion, ranked[np.isin(ranked, squared)])
    chosen_columns = np.arange(len(chosen))
    chosen_expansion = BasisExpansion.fit(
        _values_of(chosen, x), chosen_columns, chosen_columns, _CUBE_LIMIT
    )

    first_nonlinear = 1 + width
    first_product = 1 + width + len(expansion.parent)
    first_outlier = first_product + pairs.shape[1]
    entries: list[Entry] = [("linear", 0, 1 + j, j) for j in range(width)]
    entries += [
        (BLOCKS[1 + kind], 0, first_nonlinear + k, j)
        for k, (kind, j) in enumerate(zip(expansion.kind, expansion.parent))
    ]
    entries += [("products", 0, first_product + k, k) for k in range(pairs.shape[1])]
    entries += [("outliers", 0, first_outlier + k, k) for k in range(len(winsorized.columns))]
    first_chosen = first_outlier + len(winsorized.columns)
    entries += [("chosen products", 0, first_chosen + k, k) for k in range(2 * len(chosen))]
    entries += [
        ("shapes of chosen products", 0, first_chosen + 2 * len(chosen) + k, 3 * j + kind)
        for k, (kind, j) in enumerate(zip(chosen_expansion.kind, chosen_expansion.parent))
    ]
    for u in doses.lines:
        owner = doses.owner[u]
        entries += [("dose", u, 0, owner)]
        entries += [("dose × linear", u, 1 + j, owner * width + j) for j in range(width)]
        entries += [
            ("dose × squares", u, first_nonlinear + k, owner * width + j)
            for k, j in enumerate(squared.tolist())
            if j in rich
        ]
    factors = ConfounderFactors(
        recoding=recoding,
        winsorized=winsorized,
        expansion=expansion,
        rich=rich,
        pairs=pairs,
        chosen=chosen,
        chosen_expansion=chosen_expansion,
    )
    return completed_features(sample, recoding, factors, doses, entries).absorbing(sample)


def completed_features(
    sample: Sample,
    recoding: Recoding,
    factors: ConfounderTerms,
    doses: DoseFactors,
    entries: list[Entry],
) -> Features:
    """Add to the `entries` those for the dose's nonlinear terms, and for the modifiers."""
    kinds = doses.form + len(Form) * doses.owner
    modifiers = sample.modifier_columns.shape[1] - 1
    for u in np.flatnonzero(doses.form > Form.LINE).tolist():
        entries += [(_NONLINEAR_DOSE_BLOCKS[doses.form[u]], u, 0, kinds[u])]
    for u in np.flatnonzero(doses.form <= Form.CUBE).tolist():
        block = _MODIFIED[min(doses.form[u], Form.SQUARE)]
        entries += [(block, u, 1 + factors.width + k, kinds[u]) for k in range(modifiers)]
    return Features(recoding, factors, doses, modifiers, **_laid_out(entries))


def _laid_out(entries: list[Entry]) -> dict[str, Any]:
    block, u, v, within = np.array([(BLOCKS.index(e[0]), *e[1:]) for e in entries]).T
    group = np.unique(block * (within.max() + 1) + within, return_inverse=True)[1]
    return {"u": u, "v": v, "block": block, "group": group}
