"""The readouts that a checkpoint can hold. Their tags are a part of the file format."""

from qmcpy_ais.estimands import exceedances, residuals
from qmcpy_ais.fields import by_class

READOUT = by_class(
    {
        "exceedances": (exceedances.Exceedances, exceedances.RECORD),
        "residuals": (residuals.Residuals, residuals.RECORD),
    }
)
