"""`python -m workouts.papers`."""

from workouts import harness, papers
from workouts.papers import lelong, manual, thesis

PARTS = {"lelong": lelong.main, "thesis": thesis.main, "manual": manual.main}


def main(argv=None):
    parser = harness.parser("papers", papers.__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    with harness.start(parser, argv) as run:
        for part in run.args.parts:
            PARTS[part](run)


if __name__ == "__main__":
    main()
