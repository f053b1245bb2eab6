"""The bar shows on long runs where someone is watching, and nowhere else."""

import sys
from types import SimpleNamespace

import pytest
from long_runs import run

from qmcpy_ais.execution import progress


@pytest.mark.parametrize(
    ("wanted", "place", "long", "shown"),
    [
        (None, "terminal", True, True),
        (None, "notebook", True, True),
        (None, "terminal", False, False),
        (None, "log file", True, False),
        (False, "terminal", True, False),
        (True, "log file", False, True),
    ],
)
def test_when_the_bar_shows(wanted, place, long, shown, capsys, monkeypatch):
    shell = SimpleNamespace(kernel=1) if place == "notebook" else None
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: place == "terminal")
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0.0 if long else 600.0)
    run(progress=wanted, n_limit=2**11)
    out, err = capsys.readouterr()
    assert not out and bool(err) == shown


def test_the_bar_ends_on_the_result(capsys):
    data = run(progress=True, abs_tol=1e-3, n_limit=2**20)
    last = capsys.readouterr().err.split("\r")[-1]
    assert f"estimate {data.solution:.7g} +/- {data.comb_bound_diff / 2:.1e}" in last
    assert "evaluations" in last and "tolerance 1.0e-03" in last
