"""The manual's code runs, and prints what the manual shows."""

import doctest
import inspect
import math
import re
from decimal import Decimal
from pathlib import Path

import pandas as pd
import pytest
from matplotlib import pyplot

import e2bstats

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "vignettes").rglob("*.md"))]
BLOCK = re.compile(r"(?:<!-- (trained|network) -->\n)?```pycon\n(.*?)```", re.DOTALL)
NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e[-+]\d+)?")


class Checker(doctest.OutputChecker):
    """Compares words exactly, and numbers to their printed digits.

    Processors round differently, so in a block that is marked as trained, the last digit may be off
    by one. A network magnifies that, and its numbers may differ by 15%.
    """

    def __init__(self, mark):
        self.mark = mark

    def close(self, want, got):
        if self.mark == "network":
            return math.isclose(want, got, rel_tol=0.15)
        unit = Decimal(1).scaleb(want.as_tuple().exponent)
        return abs(want - got) <= (unit if self.mark == "trained" else 0)

    def check_output(self, want, got, optionflags):
        words = [NUMBER.sub("#", text).split() for text in (want, got)]
        numbers = ([Decimal(n.replace(",", "")) for n in NUMBER.findall(t)] for t in (want, got))
        return words[0] == words[1] and all(map(self.close, *numbers))


def examples(block):
    """Split a session at its prompts, so that output may hold blank lines."""
    for entry in re.split(r"^>>> ", block, flags=re.MULTILINE)[1:]:
        source, want = re.match(r"(.*\n(?:\.\.\. .*\n)*)((?s:.*))", entry).groups()
        yield doctest.Example(source.replace("\n... ", "\n"), want)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```pycon" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_examples_are_current(page, tmp_path, monkeypatch):
    if "from lifelines" in page.read_text("utf-8"):
        pytest.importorskip("lifelines")  # `.ci/run` installs it, and says why the extras do not
    monkeypatch.chdir(tmp_path)
    names = {}
    for mark, block in BLOCK.findall(page.read_text("utf-8")):
        test = doctest.DocTest(list(examples(block)), names, page.name, str(page), 0, block)
        with pd.option_context("display.width", 100, "display.max_columns", 20):
            outcome = doctest.DocTestRunner(Checker(mark), verbose=False).run(
                test, clear_globs=False
            )
        assert outcome.attempted > outcome.failed == 0
        names = test.globs


def test_links_lead_somewhere_and_every_vignette_is_listed():
    links = {
        (page, target)
        for page in PAGES
        for target in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text("utf-8"))
    }
    assert [target for page, target in links if not (page.parent / target).exists()] == []
    assert {ROOT / target for page, target in links if page == PAGES[0]} >= set(PAGES[1:])


def test_the_manual_stays_short():
    words = {str(page.relative_to(ROOT)): len(page.read_text("utf-8").split()) for page in PAGES}
    assert sum(words.values()) < 28_000, words


def public():
    for module in (e2bstats, e2bstats.datasets, e2bstats.priors):
        for value in (getattr(module, name) for name in module.__all__):
            if inspect.isfunction(value):
                yield value
            elif inspect.isclass(value) and not issubclass(value, Exception):
                yield value
                yield from (
                    v for k, v in vars(value).items() if k[0] != "_" and inspect.isfunction(v)
                )


@pytest.mark.parametrize("value", list(public()), ids=lambda value: value.__qualname__)
def test_each_public_name_has_an_example_that_runs(value, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(value.__doc__, {}, value.__qualname__, None, 0)
    outcome = doctest.DocTestRunner(Checker(None), verbose=False).run(test)
    pyplot.close("all")
    assert outcome.attempted > outcome.failed == 0
