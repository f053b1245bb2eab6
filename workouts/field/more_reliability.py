"""The other fourteen problems of otbenchmark's reliability set, kept apart as a held-out test.

Each value integrates one input exactly and the others by quadrature or by 2^23 Sobol' points, and
is good to five digits. The published values of RP57 (0.0284), RP60 (0.0456), RP77 (2.87e-7), RP89
(5.43e-3), RP91 (6.97e-4) and RP111 (7.65e-7) are off by 0.5% to 7%.
"""

import numpy as np
from scipy import stats

from qmcpy_ais.arrays import Array
from qmcpy_ais.problems.reliability import event, lognormal

_ROOT_2 = np.sqrt(2)


def _gumbel(mean: float, sd: float) -> object:
    scale = sd * np.sqrt(6) / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def _normals(*pairs: tuple[float, float]) -> list[object]:
    return [stats.norm(mean, sd) for mean, sd in pairs]


def _rp14(x: Array) -> Array:
    return x[0] - 32 / (np.pi * x[1] ** 3) * np.hypot(x[2] * x[3] / 4, x[4])


def _rp24(x: Array) -> Array:
    return 2.5 - 0.2357 * (x[0] - x[1]) + 0.00463 * (x[0] + x[1] - 20) ** 4


def _rp35(x: Array) -> Array:
    return np.minimum(2 - x[1] + np.exp(-0.1 * x[0] ** 2) + (x[0] / 5) ** 4, 4.5 - x[0] * x[1])


def _rp38(x: Array) -> Array:
    a, b, c, d, e, f, g = x
    above = d**2 - 4 * e * f * g**2 + d * (f + 4 * e + 2 * f * g)
    return 155900 - a / 2 * (b / c) ** 3 * above / (d * e * (d + f + 2 * f * g))


def _rp53(x: Array) -> Array:
    return np.sin(2.5 * x[0]) + 2 - (x[0] ** 2 + 4) * (x[1] - 1) / 20


def _rp55(x: Array) -> Array:
    gap = abs(x[0] - x[1])
    return np.minimum(0.2 + 0.6 * gap**4 - gap / _ROOT_2, 5 / _ROOT_2 - 2.2 - gap)


def _rp57(x: Array) -> Array:
    wedge = np.maximum(3 - x[0] ** 2 + x[1] ** 3, 2 - x[0] - 8 * x[1])
    return np.minimum(wedge, ((x + 3) ** 2).sum(0) - 4)


def _rp60(x: Array) -> Array:
    full_load = np.maximum(x[3], x[1:3].min(0)) - x[4]
    return np.minimum(x[0] - x[4], np.maximum(x[1:4].min(0) - x[4] / 2, full_load))


def _rp77(x: Array) -> Array:
    return np.where(x[2] <= 5, x[0] - x[2], x[2]) - x[1]


def _rp91(x: Array) -> Array:
    a, b, c, d, e = x
    linear = 0.847 + 0.96 * b + 0.986 * c - 0.216 * d
    quadratic = 0.077 * b**2 + 0.11 * c**2 + d**2 / 54 - b * c - 0.106 * b * d - 0.11 * c * d
    stress = np.maximum(np.sqrt(c**2 + d**2 - c * d + 3 * e**2), abs(d))
    return np.minimum(linear + quadratic, 84000 * a / stress - 1)


_RP14 = [stats.uniform(70, 10), stats.norm(39, 0.1), _gumbel(1500, 350)]
_RP14 += _normals((400, 0.1), (250000, 35000))
_RP38 = [stats.norm(mean, mean / 10) for mean in (350, 50.8, 3.81, 173, 9.38, 33.1, 0.036)]
_RP60 = [lognormal(mean, mean / 10) for mean in (2200, 2100, 2300, 2000)] + [lognormal(1200, 480)]
_RP91 = _normals((0.07433, 0.005), (0.1, 0.01), (13, 60), (4751, 48), (-684, 11))

EXAMPLES = (
    event("RP14", 5, 7.72852e-4, _rp14, _RP14),
    event("RP24", 2, 2.859946e-3, _rp24, stats.norm(10, 3)),
    event("RP33", 3, 2.575598e-3, lambda x: np.minimum(3 * np.sqrt(3) - x.sum(0), 3 - x[2])),
    event("RP35", 2, 3.478946e-3, _rp35),
    event("RP38", 7, 8.0505e-3, _rp38, _RP38),
    event("RP53", 2, 3.132049e-2, _rp53, _normals((1.5, 1), (2.5, 1))),
    event("RP55", 2, 0.5600144, _rp55, stats.uniform(-1, 2)),
    event("RP57", 2, 2.823751e-2, _rp57),
    event("RP60", 5, 4.48397e-2, _rp60, _RP60),
    event("RP77", 3, 2.690844e-7, _rp77, _normals((10, 0.5), (0, 1), (4, 1))),
    event("RP89", 2, 5.471281e-3, lambda x: np.minimum(8 - x[0] ** 2, 6 - x[0] / 5) - x[1]),
    event("RP91", 5, 7.00253e-4, _rp91, _RP91),
    event("RP111", 2, 8.035086e-7, lambda x: 12.5 - abs(x[0] * x[1])),
    event("r_minus_s", 2, 7.864960e-2, lambda x: x[0] - x[1], _normals((4, 1), (2, 1))),
)
