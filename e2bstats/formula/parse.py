"""Parse a whole formula: the outcome, the curve and the confounders.

The outcome is `y`, `y` with an offset, `cbind(successes, failures)`, `Surv(time, event)`,
`Surv(entry, exit, event)`, or in a long table `Surv(event)`.
"""

from dataclasses import dataclass, replace

from e2bstats.errors import FormulaError
from e2bstats.formula.histories import OVER_PERIODS
from e2bstats.formula.parts import Namespace, Part, parse
from e2bstats.formula.syntax import Token, Translator, in_formula, split, underline
from e2bstats.formula.unavailable import check_calls

_ARGUMENTS = {"cbind": ("successes", "failures"), "Surv": ("time", "event")}


@dataclass(frozen=True)
class LeftSide:
    """The outcome, successes or event; and, by `form`, the offset, failures or time; and entry."""

    form: str
    first: Part
    second: Part | None = None
    entry: Part | None = None

    @property
    def parts(self) -> list[Part]:
        """Its one to three parts."""
        return [part for part in (self.first, self.second, self.entry) if part is not None]

    @property
    def columns(self) -> list[str]:
        """The data columns that it uses."""
        return [name for part in self.parts for name in part.columns]


Formula = tuple[LeftSide, Part, Part]  # the outcome, the curve and the confounders


def _pieces(tokens: list[Token], separator: str, depth: int) -> list[list[Token]]:
    pieces: list[list[Token]] = [[]]
    for token in tokens:
        if token.text == separator and token.depth == depth:
            pieces.append([])
        else:
            pieces[-1].append(token)
    return pieces


def _is_call(tokens: list[Token], name: str, namespace: Namespace) -> bool:
    """Tell whether the tokens are one call, and not to the caller's own function of that name."""
    whole = [t.text for t in tokens if t.depth == 0] == [name, "(", ")"]
    return whole and not callable(namespace.get(name))


def without_offsets(
    tokens: list[Token], namespace: Namespace
) -> tuple[list[Token], list[list[Token]]]:
    """Return the curve's tokens, and those of each offset."""
    terms = _pieces(tokens, "+", 0)
    offsets = [term for term in terms if _is_call(term, "offset", namespace)]
    kept = [term for term in terms if term not in offsets]
    return _joined(kept) if offsets else tokens, offsets


def _lifted(tokens: list[Token]) -> list[Token]:
    """Return an argument's tokens as if they stood alone."""
    return [replace(token, depth=token.depth - tokens[0].depth) for token in tokens]


def _joined(terms: list[list[Token]]) -> list[Token]:
    return [token for term in terms for token in (Token("symbol", "+", 0, 0), *term)][1:]


def _parse_response(
    tokens: list[Token],
    offsets: list[list[Token]],
    translator: Translator,
    namespace: Namespace,
    rows: int,
) -> LeftSide:
    """Parse what stands left of '~', with the curve's `offsets`."""

    def part(inner: list[Token]) -> Part:
        if not inner:
            raise FormulaError("An outcome or offset is empty. Name a column between the brackets.")
        check_calls(translator.formula, inner, translator.columns, namespace)
        found = parse("0 + " + translator.expression(_lifted(inner)), translator, namespace, rows)
        if len(found.factors) != 1:
            raise FormulaError("Name one outcome left of '~', such as y or y1 - y0.")
        return found

    form = next((name for name in _ARGUMENTS if _is_call(tokens, name, namespace)), None)
    if form and offsets:
        message = f"An offset goes with a count, not with {form}(). Leave it out."
        raise underline(message, translator.formula, offsets[0][0])
    if form:
        by_period = namespace.get("latest") is OVER_PERIODS["latest"]
        given = [part(inner) for inner in _arguments(form, tokens, translator.formula, by_period)]
        return LeftSide(form, *(given if form == "cbind" else given[::-1]))
    if offsets:
        return LeftSide(
            "offset", part(tokens), part(_joined([_lifted(term[2:-1]) for term in offsets]))
        )
    return LeftSide("", part(tokens))


def _arguments(form: str, tokens: list[Token], formula: str, by_period: bool) -> list[list[Token]]:
    """Return the arguments of cbind or Surv, which may be named. Rows `by_period` need no time."""
    names = _ARGUMENTS[form]
    given = _pieces(tokens[2:-1], ",", 1)
    usual = [["type", "=", kind] for kind in ("right", "counting", "mstate")]
    given = [p for p in given if [t.text.strip("'\"") for t in p] not in usual]
    named = {p[0].text: p[2:] for p in given if len(p) > 2 and p[1].text == "="}
    plain = [p for p in given if not (len(p) > 2 and p[1].text == "=")]
    if form == "cbind":  # R ignores the names
        named = {}
        plain = [p[2:] if p not in plain else p for p in given]
    listed = ["time", "time2", "event"] if form == "Surv" and len(given) == 3 else list(names)
    if form == "Surv" and len(given) == 1 and by_period:
        listed = ["event"]
    if len(given) == len(listed) and set(named) <= set(listed):
        return [named.get(name) or plain.pop(0) for name in listed]
    message = f"Write {form}({', '.join(names)}), with just those two."
    if form == "Surv":
        message = (
            "Write Surv(time, event), or Surv(entry, exit, event) for late entry; or with unit= "
            "and time=, Surv(event). Censoring other than on the right is not supported."
        )
    raise underline(message, formula, tokens[0])


def parse_formula(
    formula: str, columns: list[str], namespace: Namespace, rows: int, reserved: list[str]
) -> Formula:
    """Parse the outcome, curve and confounders. A dot skips the `reserved` columns."""
    left, middle, right = split(formula)
    translator = Translator(formula, columns)
    middle, offsets = without_offsets(middle, namespace)
    response = _parse_response(left, offsets, translator, namespace, rows)
    for tokens in (middle, right):
        check_calls(formula, tokens, columns, namespace)
    curve = parse(translator.code(middle), translator, namespace, rows)
    if not curve.columns:
        raise FormulaError("The part between '~' and '|' uses no column. Name the treatment there.")
    taken = [*response.columns, *curve.columns, *reserved]
    confounders = parse_confounders(translator.code(right, taken), translator, namespace, rows)
    # A baseline may be adjusted for while it is also part of a change score, I(y1 - y0). So may
    # an exposure, such as a county's population, or the age at entry.
    outcomes = response.parts[: 1 if response.form == "offset" else 2]
    if set(curve.columns) <= set(response.columns):
        raise FormulaError(f"{curve.columns[0]!r} is both outcome and treatment. Change one.")
    for role, part in (*(("outcome", part) for part in outcomes), ("treatment", curve)):
        if set(part.columns) <= set(confounders.columns):
            raise FormulaError(
                f"The {role} {part.columns[0]!r} is among the confounders. Remove it from "
                "after '|'."
            )
    treatments = treatments_of(curve, confounders)
    for name in (name for name in treatments if name in response.columns):
        raise FormulaError(f"{name!r} is both outcome and treatment. Change one.")
    for factor in curve.factors:
        used = translator.used(factor.code)
        doses = [name for name in used if name in treatments]
        if 0 < len(doses) < len(used):
            modifier = next(name for name in used if name not in doses)
            raise FormulaError(
                f"The term {translator.restore(factor.code)} mixes the treatment {doses[0]!r} with "
                f"the confounder {modifier!r}. If it is the dose, make it a column of the data, "
                "and name that in the formula. For an effect that varies with the confounder, "
                f"write {in_formula(doses[0])} * {in_formula(modifier)}."
            )
    return response, curve, confounders


def treatments_of(curve: Part, confounders: Part) -> list[str]:
    """Return the columns that stand only before the bar. The curve's others are modifiers."""
    return [name for name in curve.columns if name not in confounders.columns]


def parse_confounders(code: str, translator: Translator, namespace: Namespace, rows: int) -> Part:
    """Parse translated confounder terms, which may be just "1"."""
    part = parse(code + " + 1", translator, namespace, rows)  # dummies then skip one level
    if not part.factors and code != "1":
        raise FormulaError(
            "The formula names no confounders. List them after '|', or write '| 1' for none."
        )
    return part
