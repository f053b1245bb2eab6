"""A program that was written against a release keeps working."""

import ast
import re
from pathlib import Path

import manual
import pytest
from signatures import signatures

import qmcpy_ais as qa

LISTS = sorted(Path(__file__).parent.glob("*/signatures.txt"))
PAGES = sorted(Path(__file__).parent.glob("*/manual/*.md"))
# The examples that a later release has broken on purpose. CHANGELOG.md gives the upgrade step.
BROKEN = {"0.1.0-format": "It reads a new file's JSON without the package, and expects format 1."}

# The defaults that a later release has changed on purpose, likewise.
NEW_DEFAULTS = {"ptransform='BAKER'": "ptransform='SINE'", "*, n=65536": "*, n=None"}


def _case(page):
    name = f"{page.parents[1].name}-{page.stem}"
    marks = [pytest.mark.xfail(reason=BROKEN[name], strict=True)] if name in BROKEN else []
    return pytest.param(page, id=name, marks=marks)


@pytest.mark.parametrize("page", [_case(page) for page in PAGES])
def test_the_examples_of_a_released_manual_run(page, tmp_path, monkeypatch):
    """`--seed-shift` leaves their seeds alone, as it does for all code that this folder calls."""
    monkeypatch.chdir(tmp_path)
    manual.run(page)


def _parameters(signature):
    """Return the names that go by position, and for every name its default."""
    given = ast.parse(f"def f{signature}: pass").body[0].args
    positional = [each.arg for each in given.args]
    defaults = [None] * (len(positional) - len(given.defaults)) + given.defaults + given.kw_defaults
    names = [*positional, *(each.arg for each in given.kwonlyargs)]
    every = {name: each and ast.unparse(each) for name, each in zip(names, defaults, strict=True)}
    # `**unknown` exists only to refuse what it is given.
    keywords = given.kwarg and given.kwarg.arg != "unknown"
    return positional, every | {
        name: "" for name, has in (("*", given.vararg), ("**", keywords)) if has
    }


def serves(then, now):
    """Say whether every call that suited one signature means the same under the other."""
    (order, defaults), (new_order, new_defaults) = _parameters(then), _parameters(now)
    kept = all(
        name in new_defaults and default in (None, new_defaults[name])
        for name, default in defaults.items()
    )
    optional = all(new_defaults[name] is not None for name in new_defaults.keys() - defaults)
    return kept and optional and new_order[: len(order)] == order


def breaks(released, present):
    for line in released:
        name, signature = re.fullmatch(r"([^(]+)(\(.*\))?", line).groups()
        if name not in present or (signature and not serves(signature, present[name] or "()")):
            yield line


@pytest.mark.parametrize("released", LISTS, ids=lambda path: path.parent.name)
def test_released_names_still_take_their_arguments(released):
    text = released.read_text(encoding="utf-8")
    for old, new in NEW_DEFAULTS.items():
        text = text.replace(old, new)
    assert list(breaks(text.splitlines(), signatures())) == []


@pytest.mark.parametrize(
    ("now", "broken"),
    [
        ({"f": "(a, b=1, *, c=2)"}, False),
        ({"f": "(a=0, b=1, c=2, *, d=3)"}, False),
        ({"g": "(a, b=1, *, c=2)"}, True),
        ({"f": None}, True),
        ({"f": "(x, b=1, *, c=2)"}, True),
        ({"f": "(a, b=5, *, c=2)"}, True),
        ({"f": "(a, *, b=1, c=2)"}, True),
        ({"f": "(a, c=2, b=1)"}, True),
        ({"f": "(a, b=1, **unknown)"}, True),
        ({"f": "(a, b=1, *, c=2, d)"}, True),
    ],
)
def test_the_check_sees_a_break(now, broken):
    assert bool(list(breaks(["f(a, b=1, *, c=2)"], now))) == broken


def test_nothing_is_exported_by_accident():
    """Each name is a promise, so a new one is added here on purpose."""
    names = """CubQMCAdaptiveIS CubMCAdaptiveIS CubQMCEmbeddedLattice ais tune compare
        Reweighted DriftShifted PowerTransformed Periodized RareEvent SelfNormalized WhatIf
        Evidence Posterior Quantile ExpectedShortfall
        DriftedBrownianMotion PowerMeasure SineMeasure HeavyTailMeasure CBCLattice EmbeddedLattice
        save_proposal load_proposal families objectives optimizers plots problems proposals"""
    assert sorted(qa.__all__) == sorted(names.split())
    assert [path.parent.name for path in LISTS] == ["0.1.0", "0.2.0"]
