"""The examples in QMCPy's own docstrings, with only the name of the criterion changed.

Each docstring runs twice, as it stands and with our criterion. A statement is `same` if it runs in
both, and each solution that it gives is within the two tolerances of QMCPy's, or of a plain mean
where QMCPy's is off. It is `FAILED` otherwise.
Multilevel criteria are left as they are. The goal is no FAILED.
"""

import contextlib
import doctest
import inspect
import io
import re
import warnings

import numpy as np
import pandas as pd
import qmcpy as qp

import qmcpy_ais as qa
from workouts import harness

_QMC = (
    "CubQMCNetG CubQMCSobolG CubQMCLatticeG CubQMCRepStudentT CubQMCBayesNetG CubQMCBayesLatticeG"
)
OURS = dict.fromkeys(_QMC.split(), qa.CubQMCAdaptiveIS)
OURS |= dict.fromkeys(("CubMCCLT", "CubMCG", "CubMCCLTVec"), qa.CubMCAdaptiveIS)
_CALL = re.compile(rf"\b({'|'.join(OURS)})\(")


def scripts():
    """The name, the statements and the globals of each docstring that builds a criterion."""
    for kind in dict.fromkeys(each for each in vars(qp).values() if inspect.isclass(each)):
        statements = doctest.DocTestParser().get_examples(kind.__doc__ or "")
        if any(_CALL.search(each.source) for each in statements):
            names = vars(qp) | {"np": np} | vars(inspect.getmodule(kind))
            yield kind.__name__, [each.source for each in statements], names


def execute(statement: str, names: dict) -> Exception | None:
    """The error that a statement raises, if any."""
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        try:
            exec(compile(statement, "<docstring>", "single"), names)
        except Exception as error:
            return error
    return None


def tolerances_apart(theirs, ours) -> float:
    """Between the solutions of two `data`, in the sum of their tolerances.

    Where they disagree, a plain mean of the integrand takes the place of QMCPy's solution.
    """
    criterion, integrand, solution = theirs.stopping_crit, theirs.integrand, theirs.solution
    allowed = 2 * np.maximum(criterion.abs_tol, criterion.rel_tol * abs(solution))
    if (abs(ours.solution - solution) > allowed).any():
        mean = integrand(2**16).reshape(*integrand.d_indv, -1).mean(-1)
        solution = integrand.bound_fun(mean, mean)[0]
    return float(np.max(abs(ours.solution - solution) / allowed))


def compare(name: str, statements: list[str], names: dict):
    """A row for each statement that runs under QMCPy."""
    theirs, ours = dict(names), names | OURS
    for statement in statements:
        if execute(statement, theirs):
            continue
        error, apart = execute(statement, ours), np.nan
        if not error and ".integrate(" in statement and "data" in statement:
            target = statement.split("=")[0].split(",")[-1].strip()
            apart = tolerances_apart(theirs[target], ours[target])
        outcome = "FAILED" if error or apart > 1 else "same"
        said = f"{statement.strip()[:60]}: {error!r}"[:200] if error else ""
        yield {"docstring": name, "outcome": outcome, "apart": apart, "said": said}


def main(argv=None):
    with harness.start(harness.parser("swapped", __doc__), argv) as run:
        chosen = [each for each in scripts() if not run.args.quick or each[0] == "CubMCCLT"]
        rows = pd.DataFrame([row for script in run.progress(chosen) for row in compare(*script)])
        run.table("statements", rows, show=False)
        counts = pd.crosstab(rows.docstring, rows.outcome)
        groups = rows.groupby("docstring").apart
        run.table("docstrings", counts.assign(solutions=groups.count(), most_apart=groups.max()))
        if len(failed := rows[rows.outcome == "FAILED"]):
            run.table("failed", failed)
            raise SystemExit(f"{len(failed)} statements failed.")


if __name__ == "__main__":
    main()
