"""The estimators that a checkpoint can hold. Their tags are a part of the file format."""

from qmcpy_ais.estimators import jump_lines, lattice_rule, line_sampling, points, subset_simulation
from qmcpy_ais.fields import by_class

ESTIMATOR = by_class(
    {
        "points": (points.Points, points.RECORD),
        "lattice rule": (lattice_rule.LatticeRule, lattice_rule.RECORD),
        "lines": (line_sampling.LineSampling, line_sampling.RECORD),
        "lines across a jump": (jump_lines.JumpLines, jump_lines.RECORD),
        "populations": (subset_simulation.SubsetSimulation, subset_simulation.RECORD),
    }
)
