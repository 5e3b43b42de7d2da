"""Split `outcome ~ curve | confounders` and translate R's spellings into patsy's."""

import keyword
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from e2bstats.errors import FormulaError, no_such_column

_TOKEN = re.compile(
    r"""(?P<quoted>`[^`]*`|Q\(\s*(?:"[^"]*"|'[^']*')\s*\))
      |(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
      |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)
      |(?P<name>\.?[^\W\d][\w.]*)
      |(?P<space>\s+)
      |(?P<symbol>\*\*|//|[=!<>]=|.)""",
    re.VERBOSE | re.DOTALL,
)
_ALIAS = re.compile(r"_column(\d+)_")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_OPERATOR_WORDS = {"and", "or", "not", "in", "is", "if", "else", "for", "True", "False", "None"}
_IDENTITY_CALL = (("name", "I"), ("symbol", "("), ("symbol", ")"))
FOR_GROUPS = (
    "Pass cluster='g' for dependent rows. To adjust for the groups too, put C(g) after '|' if each "
    "has both high and low doses, and otherwise take differences within them."
)
R_NAMES = {"TRUE": "True", "FALSE": "False", "as.factor": "factor", "Inf": "np.inf"}
_SHAPE = "Write it as 'outcome ~ treatment | confounders', for example 'y ~ a | x1 + x2'."


@dataclass(frozen=True)
class Token:
    """A piece of the formula, with the number of brackets open around it."""

    kind: str
    text: str
    start: int
    depth: int


def underline(message: str, formula: str, token: Token) -> FormulaError:
    """Make an error that points at `token`."""
    left = max(0, token.start - 50)
    shown = re.sub(r"\s", " ", formula[left : token.start + len(token.text) + 20])
    marks = " " * (token.start - left) + "^" * len(token.text)
    return FormulaError(f"{message}\n    {shown}\n    {marks}")


def in_formula(column: str) -> str:
    """Write a column's name as a formula needs it."""
    return column if re.fullmatch(r"[^\W\d][\w.]*", column) else f"`{column}`"


def tokenize(formula: str) -> list[Token]:
    """Cut the text into tokens, checking its quotes and brackets."""
    tokens: list[Token] = []
    opened: list[Token] = []
    for match in _TOKEN.finditer(formula):
        kind = str(match.lastgroup)
        text = match.group()
        if kind == "space":
            continue
        token = Token(kind, text, match.start(), len(opened) - (text in _CLOSERS.values()))
        if text in ("`", '"', "'"):
            raise underline("This quote is never closed.", formula, token)
        if text == "#":
            raise underline("Put a name that holds '#' in backticks.", formula, token)
        if text in _CLOSERS:
            opened.append(token)
        elif text in _CLOSERS.values() and (not opened or _CLOSERS[opened.pop().text] != text):
            raise underline("This bracket has no partner.", formula, token)
        tokens.append(token)
    if opened:
        raise underline("This bracket is never closed.", formula, opened[-1])
    return tokens


def split(formula: str) -> tuple[list[Token], list[Token], list[Token]]:
    """Return the tokens of the outcome, the curve and the confounders."""
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be text, not {type(formula).__name__}. {_SHAPE}")
    tokens = tokenize(formula)
    _refuse_random_effects(formula, tokens)
    cuts = [i for i, token in enumerate(tokens) if token.depth == 0 and token.text in ("~", "|")]
    if [tokens[i].text for i in cuts] != ["~", "|"]:
        raise FormulaError(f"The formula needs one '~' and then one '|'. {_SHAPE}")
    parts = tokens[: cuts[0]], tokens[cuts[0] + 1 : cuts[1]], tokens[cuts[1] + 1 :]
    for role, part in zip(("outcome", "treatment", "confounders"), parts):
        if not part:
            raise FormulaError(f"The formula names no {role}. {_SHAPE}")
    return parts


def _refuse_random_effects(formula: str, tokens: list[Token]) -> None:
    calls: list[bool] = []
    right = False
    for i, token in enumerate(tokens):
        right |= token.text == "~" and not calls
        if token.text in _CLOSERS:
            calls.append(token.text != "(" or (i > 0 and tokens[i - 1].kind == "name"))
        elif token.text in _CLOSERS.values():
            calls.pop()
        elif token.text == "|" and right and calls and not any(calls):
            message = f"Random effects such as (1 | g) are not available. {FOR_GROUPS}"
            raise underline(message, formula, token)


class Translator:
    """Rewrites tokens as patsy code in which every data column is an alias.

    Aliases let any column name through Python's parser, and stop a column named ``C`` or
    ``log`` from hiding the function.
    """

    def __init__(self, formula: str, columns: Sequence[str]) -> None:
        self.formula = formula
        self.columns = list(columns)
        self._position = {name: i for i, name in enumerate(self.columns)}

    def alias(self, column: str) -> str:
        """Return the name under which patsy sees `column`."""
        return f"_column{self._position[column]}_"

    def restore(self, code: str) -> str:
        """Put the user's names back into patsy's text."""
        return _ALIAS.sub(lambda match: self.columns[int(match[1])], code)

    def used(self, code: str) -> list[str]:
        """List the columns that `code` refers to."""
        return list(dict.fromkeys(self.columns[int(i)] for i in _ALIAS.findall(code)))

    def code(self, tokens: list[Token], taken: Collection[str] | None = None) -> str:
        """Translate one part. A dot stands for all columns but `taken`, if that is given."""
        pieces: list[str] = []
        calls: list[bool] = []  # for each open bracket: does it hold Python, not formula terms?
        for i, token in enumerate(tokens):
            before = tokens[i - 1] if i else Token("symbol", "", 0, 0)
            after = tokens[i + 1].text if i + 1 < len(tokens) else ""
            python = any(calls)
            text = token.text
            if text in _CLOSERS:
                calls.append(text != "(" or before.kind == "name")
            elif text in _CLOSERS.values():
                calls.pop()
            elif token.kind == "quoted":
                text = self._quoted(token)
            elif token.kind == "name":
                text = self._name(token, after, python)
            elif text in ("^", "**"):
                if not python:
                    self._check_power(tokens, i)
                text = "**"
            elif text == "." and not python:
                text = self._dot(token, taken)
            elif text in ("|", "~") and not python:
                raise underline(f"{text!r} does not belong here. {_SHAPE}", self.formula, token)
            pieces.append(text)
        return " ".join(pieces)

    def expression(self, tokens: list[Token]) -> str:
        """Translate the outcome. As in R, `y1 - y0` there is arithmetic, not a list of terms."""
        operators = any(t.depth == 0 and t.kind == "symbol" and t.text not in "()" for t in tokens)
        if not operators and tokens[0].text != "(":
            return self.code(tokens)
        call, opening, closing = (Token(kind, text, 0, 0) for kind, text in _IDENTITY_CALL)
        return self.code([call, opening, *tokens, closing])

    def _quoted(self, token: Token) -> str:
        name = token.text[1:-1] if token.text[0] == "`" else token.text[2:-1].strip()[1:-1]
        if name not in self._position:
            raise underline(no_such_column(name, self.columns), self.formula, token)
        return self.alias(name)

    def _name(self, token: Token, after: str, python: bool) -> str:
        text = token.text
        if _ALIAS.search(text) and text not in self._position:
            raise underline(no_such_column(text, self.columns), self.formula, token)
        if python and (after == "=" or text in _OPERATOR_WORDS):
            return text.replace(".", "_")  # R's keywords, such as include.lowest
        if after != "(" and text in self._position:
            return self.alias(text)
        if text in R_NAMES:
            return R_NAMES[text]
        head = text.rpartition(".")[0]
        while head and (python or after == "("):
            if head in self._position and text[len(head) + 1 :][:1].isidentifier():
                return self.alias(head) + text[len(head) :]
            head = head.rpartition(".")[0]
        attribute = text.startswith(".")
        legal = all(part.isidentifier() for part in text.split("."))
        bare = not python and after not in ("(", "[") and not attribute
        if bare or not (legal or attribute) or (keyword.iskeyword(text) and not python):
            raise underline(self._unknown(text), self.formula, token)
        return text

    def _unknown(self, name: str) -> str:
        for column in self.columns:
            if column.startswith(name) and column in self.formula:
                return f"Put the column name in backticks: `{column}`."
        return no_such_column(name, self.columns)

    def _dot(self, token: Token, taken: Collection[str] | None) -> str:
        if taken is None:
            raise underline("'.' may stand only among the confounders.", self.formula, token)
        others = [self.alias(name) for name in self.columns if name not in taken]
        if not others:
            raise underline("No columns are left for '.' to stand for.", self.formula, token)
        return f"( {' + '.join(others)} )"

    def _check_power(self, tokens: list[Token], at: int) -> None:
        """Allow `(x1 + x2)^2`, which means interactions; refuse `a^2`, which would mean `a`."""
        start = max(at - 1, 0)
        if tokens[start].text == ")":
            depth = tokens[start].depth
            start = max(i for i in range(start) if tokens[i].depth == depth)
            if start and tokens[start - 1].kind == "name":
                start -= 1
            elif any(t.text in ("+", ".") and t.depth == depth + 1 for t in tokens[start:at]):
                return
        base = self.formula[tokens[start].start : tokens[at].start].strip()
        power = tokens[at + 1].text if at + 1 < len(tokens) else "2"
        message = f"Outside I(), {tokens[at].text!r} does not raise to a power."
        raise underline(f"{message} Write I({base}**{power}).", self.formula, tokens[at])
