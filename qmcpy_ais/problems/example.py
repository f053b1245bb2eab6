"""An integral with a known value."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import qmcpy as qp
from qmcpy import AbstractDiscreteDistribution, AbstractIntegrand

from qmcpy_ais.arrays import FloatOrArray


@dataclass(frozen=True, eq=False)
class Example:
    """An integral with a known value.

    Attributes:
        name: Its key in `EXAMPLES`.
        d: Its dimension.
        value: A closed form or a quadrature, unless `std_error` is set.
        build: Makes the integrand on a sampler of dimension `d`.
        std_error: The standard error of a value that comes from a long simulation.
    """

    name: str
    d: int
    value: FloatOrArray
    build: Callable[[AbstractDiscreteDistribution], AbstractIntegrand]
    std_error: float = 0.0

    def integrand(
        self, sampler: Callable[..., AbstractDiscreteDistribution] = qp.DigitalNetB2, **options: Any
    ) -> AbstractIntegrand:
        """Build the integrand on `sampler(d, **options)`, as in `integrand(qp.Lattice, seed=7)`."""
        return self.build(sampler(self.d, **options))


def over(
    measure: Callable[..., Any], g: Callable[..., Any], **options: Any
) -> Callable[[Any], Any]:
    """Return the `build` for the mean of `g` over `measure(sampler, **options)`."""
    return lambda sampler: qp.CustomFun(measure(sampler, **options), g)
