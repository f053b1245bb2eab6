"""The settings of the tests. They stand at the root so that they reach the doctests too."""

import os
import signal

# Before NumPy loads: the tests run side by side, and their matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

from hypothesis import settings

# A shell starts a background job with Ctrl-C ignored, and some tests send one.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.register_profile("long", settings.get_profile("seeded"), max_examples=5000)
settings.load_profile("seeded")

pytest_plugins = ["judging"]


def pytest_addoption(parser):
    parser.addoption(
        "--seed-shift",
        type=int,
        default=0,
        metavar="N",
        help="Run the tests on other random numbers. They should pass for any N.",
    )


def pytest_configure(config):
    if shift := config.getoption("--seed-shift"):
        from seed_shift import shift_seeds

        config.add_cleanup(shift_seeds(shift).undo)
