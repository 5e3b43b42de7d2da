"""The fitting functions' help lists each keyword once, under a heading."""

import inspect
import re
from collections.abc import Callable
from typing import Any

import pytest

from e2bstats import datasets, e2b, eb, ipw, permutation_weighting
from e2bstats.cli import build_parser

each_function = pytest.mark.parametrize("function", [e2b, eb, ipw, permutation_weighting])


def groups(function: Callable[..., Any]) -> dict[str, list[str]]:
    """Return the arguments that are documented under each heading."""
    _, *parts = re.split(r"^(.+)\n~+$", function.__doc__ or "", flags=re.M)
    return {
        heading: re.findall(r"^(\w+) : ", text, re.M)
        for heading, text in zip(parts[::2], parts[1::2])
    }


@each_function
def test_every_keyword_is_documented_once_in_the_signatures_order(
    function: Callable[..., Any],
) -> None:
    names = list(inspect.signature(function).parameters)
    assert [name for group in groups(function).values() for name in group] == names
    assert re.findall(r"^(\w+) : ", function.__doc__ or "", re.M) == names
    assert not re.search(r"\{\w+\}", function.__doc__ or "")


@each_function
def test_groups_are_short_and_the_question_comes_first(function: Callable[..., Any]) -> None:
    found = groups(function)
    assert all(0 < len(group) <= 8 for group in found.values())
    assert list(found)[1] == "The question and the population"
    assert list(found)[-1] == "Computing"


def test_the_command_line_has_the_same_groups() -> None:
    sections = build_parser().format_help().split("\n\n")
    for heading, names in groups(e2b).items():
        for name in set(names) & set(inspect.signature(eb).parameters):
            flag = rf"^  --{name.replace('_', '-')}\s"
            homes = [text for text in sections if re.search(flag, text, re.M)]
            assert all(text.startswith(heading.lower()) for text in homes), name
            assert homes or name in ("formula", "data", "learner", "penalty_norm", "progress")


def test_the_call_keeps_the_order_of_stored_results() -> None:
    """`pool` compares this text between new fits and loaded ones."""
    data = datasets.nhefs()
    formula = "wt82_71 ~ qsmk | age"
    shared: dict[str, Any] = {"estimand": "ATT", "cluster": "seqn", "vcov": "fixed"}
    assert eb(formula, data, moments=2, **shared)._fit.call.endswith(
        "data, moments=2, estimand='ATT', cluster='seqn', vcov='fixed')"
    )
    assert ipw(formula, data, propensity="linear", **shared)._fit.call.endswith(
        "data, propensity='linear', cluster='seqn', vcov='fixed', estimand='ATT')"
    )
