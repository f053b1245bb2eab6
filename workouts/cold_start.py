"""The time of a first run, in a new process: with no compiled kernels, and then with them."""

import json
import os
import subprocess
import sys
import tempfile

import pandas as pd

_SCRIPT = """
import json, sys, time
marks = [time.perf_counter()]
import qmcpy as qp
marks.append(time.perf_counter())
import qmcpy_ais as qa
from qmcpy_ais.problems import EXAMPLES
criterion = qa.CubQMCAdaptiveIS
marks.append(time.perf_counter())
for _ in range(2):
    integrand = EXAMPLES[sys.argv[1]].integrand(seed=int(sys.argv[3]))
    criterion(integrand, rel_tol=float(sys.argv[2])).integrate()
    marks.append(time.perf_counter())
print(json.dumps([after - before for before, after in zip(marks, marks[1:])]))
"""


def cold_start(name: str, rel_tol: float, seed: int) -> pd.DataFrame:
    """Seconds for the imports, the first run and the same run again; `extra` is the gap."""
    command = [sys.executable, "-c", _SCRIPT, name, str(rel_tol), str(seed)]
    with tempfile.TemporaryDirectory() as cache:
        variables = os.environ | {"NUMBA_CACHE_DIR": cache, "OPENBLAS_NUM_THREADS": "1"}
        rows = [json.loads(subprocess.check_output(command, env=variables)) for _ in range(2)]
    table = pd.DataFrame(
        rows,
        pd.Index(["first process ever", "a later process"], name=name),
        ["import_qmcpy", "import_qmcpy_ais", "first_run", "second_run"],
    )
    return table.assign(extra=table.first_run - table.second_run)
