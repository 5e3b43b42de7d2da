"""Imports run one way, and the public names are the intended ones."""

import ast
import inspect
import pkgutil
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import e2bstats

PACKAGE = Path(e2bstats.__file__).parent
REFERENCE = Path(__file__).parents[1] / "vignettes" / "reference.md"
# A module may import only from its own layer and earlier ones.
LAYERS = [
    *(
        "errors",
        "_util",
        "datasets",
        "formula",
        "design",
        "reading",
        "regression",
        "overlap",
        "outcome",
    ),
    *(
        "weighting",
        "weighting.e2b",
        "priors",
        "variance",
        "sequential",
        "fitting",
        "estimands",
        "policies",
    ),
    *("io", "results", "api", "cli", "__main__", "__init__"),
]


def layer(parts):
    return ".".join(parts[:2]) if ".".join(parts[:2]) in LAYERS else parts[0]


def imports():
    for path in PACKAGE.rglob("*.py"):
        own = layer(path.relative_to(PACKAGE).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield own, node.module.split(".")
            elif isinstance(node, ast.Import):
                yield from ((own, alias.name.split(".")) for alias in node.names)


def test_imports_run_one_way():
    ours = {(own, layer(name[1:])) for own, name in imports() if name[0] == "e2bstats" and name[1:]}
    assert ("results", "estimands") in ours
    assert [pair for pair in ours if LAYERS.index(pair[1]) > LAYERS.index(pair[0])] == []


def test_only_e2b_imports_torch():
    assert {own for own, name in imports() if name[0] == "torch"} == {"weighting.e2b"}


def test_only_entry_points_lie_at_the_top_and_the_tests_mirror_the_folders():
    loose = {path.stem for path in PACKAGE.glob("*.py")}
    assert loose == {"__init__", "__main__", "api", "cli", "errors", "priors"}
    tests = Path(__file__).parent
    ours = {path.parent.relative_to(tests) for path in tests.rglob("test_*.py")}
    folders = {path.parent.relative_to(PACKAGE) for path in PACKAGE.rglob("__init__.py")}
    assert ours - folders == {Path("studies")}


def test_the_reference_has_every_public_name_and_the_docstrings_every_keyword():
    listed = re.findall(r"^\.\. auto\w+:: (?:e2bstats\.)?(\w+)", REFERENCE.read_text("utf-8"), re.M)
    assert set(listed) == set(e2bstats.__all__) - {"__version__"}
    modules = (e2bstats, e2bstats.datasets, e2bstats.priors)
    objects = {name: getattr(module, name) for module in modules for name in module.__all__}
    objects |= {k: v for k, v in inspect.getmembers(e2bstats.Results) if not k.startswith("_")}
    for name, value in objects.items():
        assert value.__doc__, name
        if inspect.isfunction(value) or value is e2bstats.Training:
            said = {"self", *re.findall(r"\w+", value.__doc__)}
            assert set(inspect.signature(value).parameters) <= said, name


def test_the_table_from_paper_to_code_is_true():
    page = REFERENCE.with_name("contributing.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (.+) \| .+ \| `([\w.]+)` \|$", page, re.MULTILINE)
    assert len(rows) > 15
    for items, where in rows:
        text = " ".join(pkgutil.resolve_name(f"e2bstats.{where}").__doc__.split())
        assert [item for item in items.split(", ") if item not in text] == [], where


def trees():
    for path in PACKAGE.rglob("*.py"):
        name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        yield name.removesuffix(".__init__"), ast.parse(path.read_text(encoding="utf-8"))


def test_there_is_no_ring_of_imports():
    """Imports inside functions, and those for type checking alone, count too."""
    modules = dict(trees())
    graph = {
        name: {
            f"{n.module}.{alias.name}" if f"{n.module}.{alias.name}" in modules else n.module
            for n in ast.walk(tree)
            if isinstance(n, ast.ImportFrom)
            for alias in n.names
        }
        for name, tree in modules.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) > 200


def test_no_two_classes_have_names_that_differ_by_an_ending():
    names = [n.name for _, tree in trees() for n in tree.body if isinstance(n, ast.ClassDef)]
    names = [name for name in names if not name.startswith("_")]
    stems = Counter(re.sub(r"(.)\1$", r"\1", re.sub(r"(e|s|ed|er)$", "", n)) for n in names)
    assert [stem for stem, count in stems.items() if count > 1] == []


def test_no_text_or_list_is_multiplied_by_a_condition():
    def is_condition(node):
        called = isinstance(node, ast.Call) and ast.unparse(node.func) in ("bool", "isinstance")
        return called or isinstance(node, ast.Compare | ast.BoolOp)

    products = [
        (name, node)
        for name, tree in trees()
        for node in ast.walk(tree)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)
    ]
    literal = ast.JoinedStr | ast.List
    assert len(products) > 500
    assert not [
        (name, node.lineno)
        for name, node in products
        if isinstance(node.left, literal) or isinstance(getattr(node.left, "value", 0), str)
        if is_condition(node.right)
    ]


def test_names_and_assignments_are_plain():
    """No vague names, no packed assignments, no untyped fields and no planted attributes."""
    found = []
    for name, tree in trees():
        for node in ast.walk(tree):
            bound = getattr(node, "id", None) or getattr(node, "arg", None)
            packed = isinstance(node, ast.Assign) and all(
                isinstance(side, ast.Tuple) for side in (node.targets[0], node.value)
            )
            fields = node.body if isinstance(node, ast.ClassDef) else []
            untyped = any(
                ast.unparse(getattr(f, "annotation", tree.body[0])) == "Any" for f in fields
            )
            planted = isinstance(node, ast.Subscript | ast.Attribute) and re.match(
                r"vars\(\w+\)(\[|\.update)", ast.unparse(node)
            )
            if bound in ("own", "one") or packed or untyped or planted:
                found.append((name, node.lineno))
    assert found == []
