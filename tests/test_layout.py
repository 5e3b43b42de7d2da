"""Imports run one way, and the public names are the intended ones."""

import ast
import inspect
import pkgutil
import re
from pathlib import Path

import e2bstats
from e2bstats.cli import build_parser

PACKAGE = Path(e2bstats.__file__).parent
REFERENCE = Path(__file__).parents[1] / "vignettes" / "reference.md"
LAYERS = [
    *(
        "version",
        "warning_filters",
        "errors",
        "threads",
        "arrays",
        "progress",
        "docstrings",
        "datasets",
    ),
    *("writing", "design", "support", "reading", "regression", "outcome", "learning", "priors"),
    *("weighting", "inference", "reporting", "plots", "storage"),
    *("options", "trimming", "advice", "group_fit", "pipeline"),
    *(
        "results_effects",
        "results_plots",
        "results",
        "combining",
        "api",
        "cli",
        "__main__",
        "__init__",
    ),
]


def imports():
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield part, node.module.split(".")
            elif isinstance(node, ast.Import):
                yield from ((part, alias.name.split(".")) for alias in node.names)


def test_imports_run_one_way():
    ours = [(part, name[1]) for part, name in imports() if name[0] == "e2bstats" and name[1:]]
    assert len(ours) > 100
    assert [pair for pair in ours if LAYERS.index(pair[1]) > LAYERS.index(pair[0])] == []


def test_only_learning_imports_torch():
    assert {part for part, name in imports() if name[0] == "torch"} == {"learning"}


def test_the_reference_lists_every_public_name_keyword_and_flag():
    modules = (e2bstats, e2bstats.datasets, e2bstats.priors)
    objects = {name: getattr(module, name) for module in modules for name in module.__all__}
    objects |= {k: v for k, v in inspect.getmembers(e2bstats.Results) if not k.startswith("_")}
    names = set(objects) | set(build_parser()._option_string_actions) - {"-h"}
    for name, value in objects.items():
        assert value.__doc__, name
        if inspect.isfunction(value) or value is e2bstats.Training:
            names |= set(inspect.signature(value).parameters) - {"self"}
    text = REFERENCE.read_text(encoding="utf-8")
    quoted = set(" ".join(text.split("`")[1::2]).translate(str.maketrans("(),=.", "     ")).split())
    assert names - quoted == set()


def test_the_table_from_paper_to_code_is_true():
    page = REFERENCE.with_name("contributing.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (.+) \| .+ \| `([\w.]+)` \|$", page, re.MULTILINE)
    assert len(rows) > 15
    for items, where in rows:
        text = " ".join(pkgutil.resolve_name(f"e2bstats.{where}").__doc__.split())
        assert [item for item in items.split(", ") if item not in text] == [], where
