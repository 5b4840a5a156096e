"""The commands and their options. Each is a function of `jvarcomp.analyze` and its keywords.

An option that is not given is not passed on, so defaults are written in one place.
"""

from pathlib import Path
from typing import Any, NamedTuple

from jvarcomp.cli.values import Contrast, Numbers, Sizes, Terms, assignment, whole_number

Option = tuple[str, dict[str, Any]]


class Command(NamedTuple):
    summary: str
    example: str
    options: list[Option]
    one_of: tuple[str, ...] = ()


def option(flag: str, metavar: str | None, help: str, **settings: Any) -> Option:
    """An argument for argparse. A `metavar` ending in "..." takes several values."""
    if metavar is None:
        return flag, {"help": help, "action": "store_true"}
    if metavar.endswith("..."):
        settings = {"nargs": "+", "action": "extend"} | settings
    return flag, {"metavar": metavar.removesuffix("..."), "help": help, **settings}


RESPONSES = option("--response", "Y...", "the columns of measurements", required=True)
REPEATED = option(
    "--response", "Y...", "the measurements; in a wide table, a column an occasion", required=True
)
SUBJECT = option("--subject", "S", "the column of subjects; a wide table may have none")
GROUP = option("--group", "G", "the column of groups")
PRECISION = option("--precision", None, "give a precision study's deviations and their CVs")
RELATIVES = option("--relatives", "KIND", "for the heritability: half-sibs, full-sibs or clones")
WEIGHTS = option("--weights", "W", "the column that divides each row's residual variance")
DF = option("--df", "METHOD", "satterthwaite, kenward-roger or bootstrap; by default, the best")
RESIDUAL = option("--residual", "R", "a structure for the errors, such as 'us(visit | id)'")
RELATED = option(
    "--related",
    "FACTOR=FILE",
    "a pedigree (individual, sire, dam) or a labelled relationship matrix",
    type=assignment,
    action="append",
)
SUBJECT_MODELS = [
    option("--errors", "KIND", "independent (the default), or unstructured"),
    option("--form", "NAME", "make every test constrained, or relaxed"),
]

COMMANDS = {
    "mixed": Command(
        "any linear mixed model, from an lme4 formula; REML by default",
        "dental --formula 'distance ~ age * sex + (age | child)'",
        [
            option("--formula", "F", "such as 'y ~ x * a + (x | g) + (1 | h)'", required=True),
            RESIDUAL,
            WEIGHTS,
            DF,
            option("--means", "A...", "show the marginal means of each factor, or of a:b"),
            RELATED,
            option(
                "--rank", "M", "a bound on the rank of the related terms, or else all", type=int
            ),
            option("--robust", "FACTOR", "cluster-robust errors (CR2), with these as the clusters"),
            (
                "--no-tests",
                {"help": "skip the tests of variances", "action": "store_false", "dest": "tests"},
            ),
        ],
    ),
    "each": Command(
        "one mixed model for each of many responses, such as genes; REML by default",
        "rootstock --formula '~ (1 | rootstock)' --response 'girth*' ext4 weight15",
        [
            option("--formula", "F", "such as '~ age + (1 | donor) + (1 | batch)'", required=True),
            option("--response", "Y...", "columns of FILE; 'gene*' is a pattern", dest="responses"),
            option("--responses", "FILE", "a second table, with samples down or across", type=Path),
            option("--id", "COLUMN", "the column that names the samples of the second table"),
            option("--weights", "W", "a column, or a file of weights laid out as the responses"),
            RESIDUAL,
            DF,
            RELATED,
            (
                "--contrast",
                {
                    "metavar": ("NAME", "COEFFICIENT=X"),
                    "help": "test a named contrast; repeat the name for an F test of several",
                    "nargs": "+",
                    "action": Contrast,
                    "dest": "contrasts",
                },
            ),
            option("--intervals", None, "add the limits of each share"),
            option("--output", "FILE", "save a row a response, as .csv, .tsv, .parquet or .xlsx"),
        ],
        one_of=("--response", "--responses"),
    ),
    "power": Command(
        "the power of a planned study, from a template of its rows or from a pilot",
        "dental --formula 'distance ~ age * sex + (age | child)' --term age:sex "
        "--sizes child=27,54,108",
        [
            option(
                "--formula", "F", "with a response, the pilot's fit is the truth", required=True
            ),
            option(
                "--term",
                "T...",
                "fixed or random terms to test, or a contrast, as in armb=1 armb:week=4",
                action=Terms,
                required=True,
            ),
            option(
                "--coefficient",
                "NAME=X...",
                "a true value; the others are 0, or the pilot's",
                action=Numbers,
                dest="coefficients",
            ),
            option(
                "--component",
                "NAME=X...",
                "a true variance, or a covariance's lower triangle by rows, as in id=1,0.1,0.25",
                action=Numbers,
                dest="components",
            ),
            option("--sizes", "FACTOR=N,N...", "numbers of levels, repeated in turn", action=Sizes),
            option("--target", "P", "find the smallest size that has this power", type=float),
            option("--analyses", "F...", "other formulas to fit to the same replicates"),
            option(
                "--dropout",
                "TIME=P,P...",
                "the share remaining at each time, as in week=1,0.9,0.8",
                action=Numbers,
            ),
            RESIDUAL,
            DF,
            option("--level", "A", "the tests' nominal size (default 0.05)", type=float),
            option("--keep", None, "put each replicate's estimates and p-value in the JSON"),
        ],
    ),
    "oneway": Command(
        "covariance between and within groups, and its rank",
        "rootstock --response girth4 ext4 girth15 weight15 --group rootstock",
        [
            RESPONSES,
            option("--group", "G", "the column of groups; without one, each row is a group"),
            option("--rank", "M", "a bound on the rank of the groups' covariance", type=int),
            option("--errors", "KIND", "free (the default), or spherical for one error variance"),
            option("--mean-of", "K", "give the reliability of a mean of K replicates", type=int),
            RELATIVES,
            PRECISION,
        ],
    ),
    "multiway": Command(
        "variance components of crossed and nested factors",
        "penicillin --response diameter --random plate sample",
        [
            RESPONSES,
            option("--random", "TERM...", "random terms: a, a:b, a/b or 'a*b'", required=True),
            option("--fixed", "TERM...", "fixed terms, written in the same way"),
            option("--part", "F...", "the factor of things measured or rated, for gauges and ICCs"),
            option("--tolerance", "T", "a gauge study's upper limit less its lower", type=float),
            PRECISION,
            RELATIVES,
            option("--family", "TERM...", "the random terms that those relatives share"),
        ],
    ),
    "profile": Command(
        "parallel profiles of repeated measures, with a random subject effect",
        "dental --response distance --subject child --occasion age --group sex",
        [
            REPEATED,
            SUBJECT,
            option("--occasion", "T", "the column of occasions; leave it out for a wide table"),
            GROUP,
            option("--rank", "M", "a bound on the rank of the subjects' covariance", type=int),
            *SUBJECT_MODELS,
        ],
    ),
    "growth": Command(
        "polynomial growth curves with random coefficients",
        "dental --response distance --subject child --time age --degree 1 --random-terms 2 "
        "--group sex",
        [
            REPEATED,
            SUBJECT,
            option("--time", "T", "the column of times; leave it out for a wide table"),
            option("--degree", "D", "the degree of each group's polynomial", type=int),
            option("--random-terms", "R", "how many leading coefficients are random", type=int),
            GROUP,
            option("--covariate", "C...", "subjects' covariates, with a free effect at each time"),
            option("--origin", "T0", "the time of the intercept (default 0)", type=float),
            option("--free-baseline", None, "only the differences from the first group are curves"),
            *SUBJECT_MODELS,
        ],
    ),
    "twoway": Command(
        "a two-way layout whose columns are correlated measures of one subject",
        "citrate --response citrate --subject patient --row level --column hour",
        [
            REPEATED,
            SUBJECT,
            option("--row", "G", "the column of groups of subjects"),
            option("--column", "T", "the column of occasions; leave it out for a wide table"),
            option("--mean", "KIND", "additive (default), saturated, no_row, no_column or neither"),
        ],
    ),
    "relationship": Command(
        "linear relations between variables that are all measured with error",
        "rootstock --response ext4 girth4 --point rootstock",
        [
            RESPONSES,
            option("--point", "P", "the column that says which rows measure the same point"),
            option("--block", "B", "the column of blocks"),
            option("--relations", "R", "how many relations hold (default 1)", type=int),
            option("--error-ratio", "R...", "later error variances over the first's", type=float),
            option("--error-variance", "V...", "each response's known error variance", type=float),
            option("--through-origin", None, "the relations have no intercepts"),
        ],
    ),
}

COMMON = {
    "fitting": [
        option("--method", "NAME", "ml or reml; a formula's default is reml, and any other's ml"),
        option("--seed", "N", "fixes the random numbers (default 0)", type=int),
        option(
            "--draws",
            "N",
            "for each simulated p-value (default: until it is precise); 0 runs no bootstrap. "
            "For power, the replicates at each size (default 2000)",
            type=whole_number,
        ),
        option("--confidence-level", "P", "of the intervals (default 0.95)", type=float),
        option("--verify", None, "check the fit against a numerical optimum"),
    ],
    "output": [
        option("--json", None, "print one JSON object in place of the report"),
        option("--plot", "FILE", "also save plots, as .png, .pdf or .svg"),
    ],
    "the table's layout": [
        option("--missing", "CODE...", "codes for a missing value, such as -999"),
        option("--order", "LABEL...", "all the labels of one column in order, as in pre mid post"),
        option(
            "--stack", "COLUMN...", "columns that are levels of a factor; 'Trial*' is a pattern"
        ),
        option("--into", "NAME...", "names for the stacked values and headings (value column)"),
        option("--as-is", None, "guess nothing: every row is data, and no empty cell is filled"),
    ],
    "reading an ambiguous file": [
        option("--encoding", "NAME", "a text file's encoding, such as cp1250"),
        option("--decimal", "MARK", "the decimal mark: . or ,"),
        option("--dates", "ORDER", "dmy or mdy"),
        option("--sheet", "NAME", "a workbook's sheet, by name or by number from 1"),
    ],
}
