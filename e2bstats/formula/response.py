"""The outcome's forms: `y`, `y` with an offset, `cbind(successes, failures)` and `Surv(t, e)`."""

from dataclasses import dataclass, replace

from e2bstats.errors import FormulaError
from e2bstats.formula.parts import Namespace, Part, parse
from e2bstats.formula.syntax import Token, Translator, underline
from e2bstats.formula.unavailable import check_calls

_ARGUMENTS = {"cbind": ("successes", "failures"), "Surv": ("time", "event")}


@dataclass(frozen=True)
class Response:
    """The outcome, successes or event; and, by `form`, the offset, failures or time."""

    form: str
    first: Part
    second: Part | None = None

    @property
    def parts(self) -> list[Part]:
        """Its one or two parts."""
        return [self.first] if self.second is None else [self.first, self.second]

    @property
    def columns(self) -> list[str]:
        """The data columns that it uses."""
        return [name for part in self.parts for name in part.columns]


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


def parse_response(
    tokens: list[Token],
    offsets: list[list[Token]],
    translator: Translator,
    namespace: Namespace,
    rows: int,
) -> Response:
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
        one, other = map(part, _arguments(form, tokens, translator.formula))
        return Response(form, *((one, other) if form == "cbind" else (other, one)))
    if offsets:
        return Response(
            "offset", part(tokens), part(_joined([_lifted(term[2:-1]) for term in offsets]))
        )
    return Response("", part(tokens))


def _arguments(form: str, tokens: list[Token], formula: str) -> list[list[Token]]:
    """Return the two arguments of cbind or Surv, which may be named."""
    names, given = _ARGUMENTS[form], _pieces(tokens[2:-1], ",", 1)
    given = [p for p in given if [t.text.strip("'\"") for t in p] != ["type", "=", "right"]]
    named = {p[0].text: p[2:] for p in given if len(p) > 2 and p[1].text == "="}
    plain = [p for p in given if not (len(p) > 2 and p[1].text == "=")]
    if form == "cbind":  # R ignores the names
        named, plain = {}, [p[2:] if p not in plain else p for p in given]
    if len(given) == 2 and set(named) <= set(names):
        return [named.get(name) or plain.pop(0) for name in names]
    message = f"Write {form}({', '.join(names)}), with just those two."
    if form == "Surv" and len(given) > 2:
        message = (
            "Start-stop intervals, and censoring other than on the right, are not supported. Give "
            "one row per unit as Surv(time, event), or fit events ~ a + offset(log(stop - start)) "
            "with cluster=."
        )
    raise underline(message, formula, tokens[0])
