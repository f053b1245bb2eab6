"""What all workouts share: arguments, a progress bar, tables, figures and a record of the machine.

A workout looks like this:

    def main(argv=None):
        parser = harness.parser("my_study", __doc__)
        parser.add_argument("--trials", type=int, default=3)
        with harness.start(parser, argv) as run:
            sizes = [2**8] if run.args.quick else [2**8, 2**16]
            table = pd.DataFrame([measure(n, run.args.seed) for n in run.progress(sizes)])
            run.table("errors", table)
            with run.figure("errors") as (figure, axes):
                axes.loglog(table.n, table.error)
"""

import argparse
import json
import os
import platform
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd
import scipy.linalg  # noqa: F401  (threadpoolctl can limit only a BLAS that is already loaded)
from threadpoolctl import threadpool_info, threadpool_limits
from tqdm import tqdm

_PACKAGES = ("qmcpy-ais", "qmcpy", "numpy", "scipy", "numba", "vegas", "openturns", "QuantLib")
_PACKAGES += ("dynesty", "nautilus-sampler", "numpyro")
# Lines differ in dash and marker as well as in colour, so that a figure can be read in grey.
_COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#777777")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^DvPX*<>hp"


@dataclass(frozen=True)
class Run:
    """One run of a workout. `args` holds `quick`, `seed`, `out` and the workout's own arguments."""

    args: argparse.Namespace

    def progress(self, items: Iterable[Any], label: str = "", **options: Any) -> Iterable[Any]:
        """The same items, behind a progress bar that shows only on a terminal."""
        return tqdm(items, desc=label, disable=None, leave=False, **options)

    def table(self, name: str, table: pd.DataFrame, *, show: bool = True) -> None:
        """Save `<name>.csv` with all digits, and print it with four. A named index is kept."""
        index = any(level is not None for level in table.index.names)
        table.to_csv(self.args.out / f"{name}.csv", index=index)
        if show:
            print(f"\n{name}\n{table.to_string(index=index, float_format='{:.4g}'.format)}")

    @contextmanager
    def figure(self, name: str, rows: int = 1, columns: int = 1, **options: Any) -> Iterator[Any]:
        """Yield `(figure, axes)` as `plt.subplots` returns them, then save `<name>.png`."""
        import matplotlib
        from matplotlib.figure import Figure  # draws with Agg, whatever pyplot's backend is

        size = options.pop("figsize", (1 + 4.5 * columns, 0.5 + 3.5 * rows))
        with matplotlib.rc_context(_style()):
            figure = Figure(figsize=size, layout="constrained")
            yield figure, figure.subplots(rows, columns, **options)
            figure.savefig(self.args.out / f"{name}.png", dpi=150)


def parser(name: str, description: str | None = None) -> argparse.ArgumentParser:
    """The arguments of every workout. Add a workout's own before calling `start`."""
    result = argparse.ArgumentParser(
        prog=f"python -m workouts.{name}",
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    out = Path(__file__).parent / "out" / name
    result.add_argument("--quick", action="store_true", help="a smoke test of under 30 seconds")
    result.add_argument("--seed", type=int, default=7, help="the first seed (default: 7)")
    result.add_argument("--out", type=Path, default=out, help=f"default: workouts/out/{name}")
    return result


@contextmanager
def start(parser: argparse.ArgumentParser, argv: Sequence[str] | None = None) -> Iterator[Run]:
    """Parse the arguments and hold BLAS to one thread. `run.json` records the run, even if cut."""
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    began = time.perf_counter()
    with threadpool_limits(limits=1):
        record = {"command": parser.prog, "arguments": vars(args), "finished": False, **_machine()}
        try:
            yield Run(args)
            record["finished"] = True
        finally:
            record["seconds"] = round(time.perf_counter() - began, 1)
            (args.out / "run.json").write_text(json.dumps(record, indent=2, default=str) + "\n")
    print(f"\nSaved in {args.out}", file=sys.stderr)


def _machine() -> dict[str, Any]:
    versions = {name: _version(name) for name in _PACKAGES}
    kept = ("internal_api", "version", "architecture", "num_threads")
    return {
        "versions": {"python": platform.python_version(), **versions},
        "hardware": {
            "processor": _processor(),
            "cores": os.cpu_count(),
            "system": platform.platform(),
            "thread_pools": [{key: pool.get(key) for key in kept} for pool in threadpool_info()],
        },
    }


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _processor() -> str:
    """The model's name, which `platform` does not give on Linux."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def _style() -> dict[str, Any]:
    from matplotlib.rcsetup import cycler

    lines = cycler(color=_COLOURS * 3, linestyle=_DASHES * 6, marker=list(_MARKERS * 2))
    return {
        "axes.prop_cycle": lines,
        "axes.grid": True,
        "axes.axisbelow": True,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "grid.color": "0.9",
        "image.cmap": "cividis",
        "legend.fontsize": "small",
        "legend.handlelength": 3,
        "lines.markersize": 4,
    }
