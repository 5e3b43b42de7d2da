"""The command line."""

import argparse
import csv
import gc
import inspect
import io
import os
import sys
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

from e2bstats._util.threads import single_blas_thread
from e2bstats._util.version import VERSION
from e2bstats._util.warning_filters import collecting, quiet
from e2bstats.api import e2b, eb, ipw, permutation_weighting
from e2bstats.datasets.real import EXAMPLE_FORMULA, pack_a_day
from e2bstats.errors import DataError, E2BError, clipped, listing, shown
from e2bstats.formula.histories import OVER_PERIODS
from e2bstats.formula.levels import find_level
from e2bstats.formula.parse import parse_formula
from e2bstats.formula.parts import Part
from e2bstats.io.tables.contents import Contents, Dialect
from e2bstats.io.tables.read import file_name, read_contents
from e2bstats.io.writing import csv_bytes, replacing
from e2bstats.policies.changes import assignments, parse_policy
from e2bstats.policies.rules import without_lags
from e2bstats.reading.taking.table import Table
from e2bstats.results.policy import Question
from e2bstats.results.report.document import Section
from e2bstats.results.report.page import PLOTS, pictures, web_page
from e2bstats.results.report.summary import policy_section, summarize
from e2bstats.results.results import Results

_METHODS: dict[str, Callable[..., Results]] = {
    "e2b": e2b,
    "eb": eb,
    "ipw": ipw,
    "permutation": permutation_weighting,
}
_FILES = "CSV, TSV, .xlsx, .parquet, .dta, .sav, .zsav, .sas7bdat, .xpt, .rds, .RData or .rda"


def _penalty(text: str) -> float | str:
    return text if text == "auto" else float(text)


_penalty.__name__ = "number or 'auto'"  # argparse words its message with this


def _listed(text: str) -> list[str]:
    """Split at commas. A value that holds one goes in double quotes."""
    return [value.strip() for value in next(csv.reader([text], skipinitialspace=True), [])]


_OVER_TIME = "time-varying treatments and panels"
# Under its heading in the help, each of these is the keyword of the same name:
# (how to read it, or None for a switch; help).
_GROUPS: dict[str, dict[str, tuple[Callable[[str], Any] | None, str]]] = {
    "the question and the population": {
        "estimand": (
            str,
            "the average treatment effect in everyone (ATE, the default), the treated (ATT), the "
            "controls (ATC) or the overlap population (ATO)",
        ),
        "focal": (str, "the treatment level whose units are the target of ATT or ATC"),
        "by": (str, "column of subgroups"),
        "common_support": (None, "drop units whose propensity score for a level is near zero"),
        "target": (str, "file of the population to generalize or transport the effect to"),
        "target_weights": (str, "column of that file's survey weights"),
    },
    "clusters and survey design": {
        "cluster": (str, "column for cluster-robust standard errors, or two such as firm,year"),
        "sampling_weights": (str, "column of survey weights"),
        "strata": (str, "column of a survey's strata"),
        "subset": (str, "column that is 1 or true in the subpopulation to analyse"),
    },
    "the outcome and the curve": {
        "family": (str, "gaussian, binomial, poisson or gamma (default: by the formula)"),
        "smoother": (str, "kernel regression: local_linear or local_constant"),
        "bandwidth": (float, "the smoother's bandwidth (default: cross-validated)"),
        "augment": (None, "add an outcome model, for a doubly robust curve"),
    },
    "standard errors": {
        "vcov": (str, "robust (default), sandwich, fixed or bootstrap"),
        "n_boot": (int, "bootstrap replicates (default: 500)"),
    },
    "missing values": {
        "missing": (str, "drop (default) for complete cases, raise, or indicator"),
        "missing_outcome": (str, "drop (default), or reweight to keep such rows in the target"),
    },
    "survival outcomes": {
        "horizon": (float, "with Surv(): estimate the risk of the event by this time"),
        "measure": (
            str,
            "with --horizon: risk (default), or rmst for the restricted mean survival time",
        ),
        "cause": (str, "with competing risks: the event of interest"),
        "ties": (str, "for a Cox model: breslow (default) or efron"),
    },
    _OVER_TIME: {
        "unit": (str, "column of the person or other unit that each row belongs to"),
        "time": (
            str,
            "with --unit: column of periods, for a marginal structural model in history(), "
            "cumulative() or latest()",
        ),
        "periods": (
            _listed,
            "with --time: when periods begin, and the last ends, such as 0,365,730",
        ),
        "carry_forward": (
            int,
            "with --time: periods for which the last observation is carried forward (default: 0)",
        ),
        "absorb": (str, "columns whose fixed effects are removed, such as firm,year"),
    },
    "covariate balance, for e2b and eb": {
        "moments": (int, "balance the confounders' powers up to this one"),
        "interactions": (None, "balance products of confounders"),
        "tol": (float, "largest correlation or standardized mean difference to allow"),
        "penalty": (_penalty, "allow approximate balance: a ridge penalty, or auto"),
        "balance_curve": (None, "balance every term of the curve"),
        "marginal_moments": (int, "keep this many moments of each variable"),
    },
    "the weights": {
        "evenness": (float, "for e2b: how much uniform weights count (default: 0.3)"),
        "base_weights": (str, "for eb: column of base weights, or stabilized"),
        "weights": (str, "for ipw: column of weights made elsewhere"),
    },
    "computing": {
        "seed": (int, "random seed (default: 0)"),
        "n_jobs": (int, "workers for the bootstrap"),
    },
}
_KEYWORDS = [keyword for group in _GROUPS.values() for keyword in group]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise E2BError(f"{clipped(message, 300)}. See e2bstats --help.")


class _Joined(argparse.Action):
    """Takes a repeated flag as one list."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        setattr(
            namespace, self.dest, ",".join(filter(None, [getattr(namespace, self.dest), values]))
        )


def _flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def build_parser() -> argparse.ArgumentParser:
    """Describe the arguments."""
    parser = _Parser(
        prog="e2bstats",
        usage="%(prog)s FORMULA FILE [options]\n       %(prog)s --example [options]",
        description="Estimate the causal effect of a treatment, and print a summary.",
        epilog="On bad input it prints one message and exits with status 2. It never writes over "
        "its input.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("formula", nargs="?", metavar="FORMULA", help="such as 'y ~ treat | x1 + x2'")
    add("file", nargs="?", metavar="FILE", help=f"the data: {_FILES}")
    add(
        "--example",
        action="store_true",
        help="analyse the pack-a-day smokers of NHEFS, which is built in",
    )
    add(
        "--method",
        choices=_METHODS,
        default="e2b",
        help="end-to-end balancing (e2b, the default), entropy balancing (eb), inverse "
        "probability weighting (ipw) or permutation weighting",
    )
    add("--details", action="store_true", help="also report the solver, training and outcome model")
    add("--version", action="version", version=f"e2bstats {VERSION}")
    groups = {heading: parser.add_argument_group(heading) for heading in _GROUPS}
    for heading, keywords in _GROUPS.items():
        for keyword, (kind, words) in keywords.items():
            how: dict[str, Any] = (
                {"type": kind, "metavar": "X"} if kind else {"action": "store_true"}
            )
            how |= {"action": _Joined} if keyword in ("cluster", "absorb") else {}
            groups[heading].add_argument(_flag(keyword), default=None, help=words, **how)
    groups[_OVER_TIME].add_argument(
        "--period-order",
        type=_listed,
        metavar="X",
        help="with --time: its values in order of time, such as spring,summer,fall",
    )
    add = parser.add_argument_group("modified treatment policies").add_argument
    add(
        "--policy",
        metavar="X",
        action="append",
        default=[],
        help="an expression for each unit's new dose, such as 'pmin(dose, 9)', or for several "
        "treatments 'a = pmin(a, 9); b = 0'; with --time, a dynamic regime such as "
        "'(lag(a) == 1) | (cd4 < 350)'; repeatable",
    )
    add("--reference", metavar="X", help="with --policy: another policy to compare with")
    add(
        "--scale",
        metavar="X",
        help="with --policy: difference (default), ratio or (attributable) fraction",
    )
    add("--at", metavar="X", help="with --policy: the time at which to give the risk or mean")
    add = parser.add_argument_group("reading the file").add_argument
    add("--sep", metavar="X", help="cell separator, or 'tab' (default: detected)")
    add("--decimal", metavar="X", help="decimal mark (default: detected)")
    add("--encoding", metavar="X", help="text encoding (default: detected)")
    add("--sheet", metavar="X", help="sheet of a workbook, or data frame of an .RData file")
    add(
        "--na",
        metavar="X",
        action="append",
        default=[],
        help="a missing-value code or label; repeatable",
    )
    add = parser.add_argument_group("files to write").add_argument
    add("--weights-csv", metavar="FILE", help="a weight for each row of the input")
    add("--curve-csv", metavar="FILE", help="the curve with its confidence intervals")
    add("--plots", metavar="FOLDER", help="each plot as a PNG file")
    add("--report", metavar="FILE", help="the summary and plots as one HTML page")
    add("--save", metavar="FILE", help="the whole result, for e2bstats.load")
    return parser


def _same_file(first: str | Path, second: str | Path) -> bool:
    paths = [os.path.realpath(os.path.expanduser(path)) for path in (first, second)]
    return paths[0] == paths[1] or (all(map(os.path.exists, paths)) and os.path.samefile(*paths))


def _check_outputs(args: argparse.Namespace) -> None:
    """Refuse, before any work, outputs that would overwrite the input or each other."""
    files = [path for path in (args.weights_csv, args.curve_csv, args.report, args.save) if path]
    for path in files:
        target = Path(path).expanduser()
        if target.is_dir() or not target.parent.is_dir():
            raise E2BError(f"Cannot write {file_name(path)}. Name a file in a folder that exists.")
    files += [Path(args.plots, f"{name}.png") for name in (*PLOTS, "policy") if args.plots]
    for i, path in enumerate(files):
        if any(source and _same_file(path, source) for source in (args.file, args.target)):
            raise E2BError(
                f"{file_name(path)} is the input file. Choose another name for the output."
            )
        if any(_same_file(path, other) for other in files[:i]):
            raise E2BError(f"{file_name(path)} is named for two outputs. Give each its own name.")


def _attach_codes(argv: Sequence[str]) -> list[str]:
    """Join a flag to a value such as -9e9 or -99,0, which argparse would take for another flag."""
    words: list[str] = []
    for word in argv:
        if words[-1:] in (
            ["--na"],
            ["--policy"],
            ["--reference"],
            ["--periods"],
            ["--period-order"],
        ) and not (word.startswith("--") and word.strip("-")):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _warn(message: object) -> None:
    print(f"e2bstats: warning: {message}", file=sys.stderr)


def _may_have_lost_zeros(times: Any) -> bool:
    """Tell whether some numbers have decimals, as the period 2020.10 does."""
    return times.dtype.kind == "f" and bool((pd.Series(times) % 1 > 0).any())


def _contents(args: argparse.Namespace, path: str, sheet: str | None) -> Contents:
    sep = "\t" if args.sep in ("tab", r"\t") else args.sep
    dialect = Dialect.of(sep, args.decimal, args.encoding, sheet, args.na, ())
    contents = read_contents(path, dialect)
    if args.time in contents.columns and _may_have_lost_zeros(contents.columns[args.time].values):
        as_text = read_contents(path, replace(dialect, text=frozenset([args.time])))
        spelt = pd.Series(as_text.columns[args.time].values).dropna().astype(str)
        if spelt.str.fullmatch(r"\d+\.\d0").any():
            contents.columns[args.time] = as_text.columns[args.time]
    for note in contents.cautions:
        _warn(note)
    return contents


def _read(args: argparse.Namespace) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Read the file and any target. A column's faults matter only in the role that it is given."""
    contents = _contents(args, args.file, args.sheet)
    weights = [name for name in (args.sampling_weights, args.base_weights, args.weights) if name]
    names = list(map(str, contents.columns))
    groups = [name for name in (args.strata, args.by, args.unit, args.time) if name]
    groups += _columns(args.cluster, names) + _columns(args.absorb, names)
    response, *others = parse_formula(
        args.formula,
        names,
        OVER_PERIODS if args.time else {},
        _rows(contents),
        [*weights, *groups, args.subset],
    )
    parts = [*response.parts, *others]
    if args.target is None:
        return _frame(args.file, contents, parts + _policies(args, contents), weights, groups), None
    data = _frame(args.file, contents, parts, weights, groups)
    theirs = _contents(args, args.target, None)
    parts = others + _policies(args, theirs, names)
    return data, _frame(
        args.target, theirs, parts, [args.target_weights or args.sampling_weights], groups
    )


def _columns(text: str | None, names: Collection[str]) -> list[str]:
    """Split a list of columns, unless it is one's name."""
    return [text] if text and text in names else _listed(text or "")


def _policies(args: argparse.Namespace, contents: Contents, more: Sequence[str] = ()) -> list[Part]:
    names = list(dict.fromkeys([*map(str, contents.columns), *more]))
    rules = [*args.policy, *filter(None, [args.reference])]
    if args.time:  # a lag's column is read as that column is
        rules = [without_lags(rule) for rule in rules]
    texts = (text for rule in rules for _, text in assignments(rule))
    return list(filter(None, (parse_policy(text, names, {}, _rows(contents)) for text in texts)))


def _rows(contents: Contents) -> int:
    return max((len(column.values) for column in contents.columns.values()), default=0)


def _frame(
    path: str, contents: Contents, parts: list[Part], weights: list[str], groups: list[str]
) -> pd.DataFrame:
    numbers = weights + [c for part in parts for c in part.columns if c not in part.categorical]
    codes = groups + [c for part in parts for c in part.categorical]
    for name, column in contents.columns.items():
        if name in numbers and column.problem:
            raise DataError(f"In {file_name(path)}, {column.problem}")
        if name in numbers and column.left_as_text:
            raise DataError(column.left_as_text)
        if name in numbers and column.caution:
            _warn(column.caution)
        elif name in codes and column.code_caution:
            _warn(column.code_caution)
    return contents.frame(codes)


def _in_order(data: pd.DataFrame, time: str | None, order: list[str]) -> pd.Series:
    """Return the column `time` as ordered categories."""
    if time is None:
        raise E2BError("--period-order is about the column of periods. Name it with --time.")
    codes, values = pd.factorize(Table(data).raw(time).astype(object))
    listed = (find_level(values, label) for label in order)
    positions = list(dict.fromkeys(j for j in listed if j is not None))
    if lacking := [value for j, value in enumerate(values) if j not in positions]:
        raise E2BError(f"--period-order leaves out {listing(map(shown, lacking))}. List all.")
    ordered = pd.Categorical.from_codes(codes, values).reorder_categories(values[positions], True)
    return pd.Series(ordered, data.index)


def _write(
    args: argparse.Namespace,
    result: Results,
    asked: Question | None,
    section: Section | None,
) -> None:
    contents: dict[str | Path, bytes] = {}
    if args.weights_csv:
        balancing = result._fit.method.balances
        table = (
            result.weight_table()
            if balancing and not result._fit.design.ends
            else result.weights.to_frame()
        )
        table.insert(0, "row", range(1, len(table) + 1))
        contents[args.weights_csv] = csv_bytes(table)
    if args.curve_csv:
        contents[args.curve_csv] = csv_bytes(result.curve())
    policies = partial(result._policies.plot, asked=asked) if asked else None
    images = pictures(result._fit, policies) if args.plots or args.report else {}
    if args.report:
        page = web_page(result._fit, result._notes, images, section, args.details)
        contents[args.report] = page.encode()
    if args.plots:
        Path(args.plots).expanduser().mkdir(parents=True, exist_ok=True)
        contents |= {Path(args.plots, f"{name}.png"): image for name, image in images.items()}
    for path, content in contents.items():
        with replacing(path) as file:
            file.write(content)
    if args.save:
        result.save(args.save)


def _run(args: argparse.Namespace) -> None:
    if args.example == bool(args.file) or (args.example and args.formula):
        raise E2BError("Give a formula and a file, or --example. See e2bstats --help.")
    method = _METHODS[args.method]
    keywords = {name: getattr(args, name) for name in _KEYWORDS if getattr(args, name) is not None}
    for name in keywords:
        if name not in inspect.signature(method).parameters:
            able = [k for k, f in _METHODS.items() if name in inspect.signature(f).parameters]
            raise E2BError(
                f"{_flag(name)} does not apply to --method {args.method}. Leave it out, or use "
                f"--method {' or '.join(able)}."
            )
    for name in ("sep", "decimal", "encoding", "sheet", "na", "target"):
        if args.example and getattr(args, name):
            raise E2BError(f"{_flag(name)} does not apply to --example. Leave it out.")
    for name in ("reference", "scale", "at"):
        if getattr(args, name) is not None and not args.policy:
            raise E2BError(f"{_flag(name)} belongs to a policy. Give one with --policy.")
    _check_outputs(args)
    formula = EXAMPLE_FORMULA if args.example else args.formula
    data, target = (pack_a_day(), None) if args.example else _read(args)
    if args.period_order is not None:
        data[args.time] = _in_order(data, args.time, args.period_order)
    for name in (name for name in ("cluster", "absorb") if name in keywords):
        columns = _columns(keywords[name], list(map(str, data.columns)))
        keywords[name] = columns[0] if len(columns) == 1 else columns
    with collecting() as caught:
        result = method(formula, data, **keywords | {"target": target})
        fit = result._fit
        asked = None
        section = None
        with quiet(), single_blas_thread():
            if args.policy:
                changes = {text: text for text in args.policy}
                asked = Question(
                    changes,
                    [result._tables[0][1]],
                    {},
                    0.05,
                    args.reference,
                    args.scale or "difference",
                    args.at,
                )
                section = policy_section(fit, asked, *result._policies.table(asked))
            sections = [section] if section else []
            summary = summarize(fit, result._notes, args.details, sections, result._policies)
        _write(args, result, asked, section)
    print(summary, flush=True)
    in_summary = [note.message for note in result._notes]
    for warning in caught:
        if warning.args[0] not in in_summary:
            _warn(warning)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if argv is None:  # a process of its own, which need not search its libraries for garbage
        gc.freeze()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        words = _attach_codes(sys.argv[1:] if argv is None else argv)
        _run(build_parser().parse_intermixed_args(words))
    except BrokenPipeError:  # a reader such as head has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (E2BError, OSError) as error:
        print(f"e2bstats: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
