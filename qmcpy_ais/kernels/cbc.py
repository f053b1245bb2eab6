r"""Find generating vectors of lattice rules, by fast component-by-component (CBC) search.

With product weights $\gamma_j$ and smoothness $\alpha$, the squared worst-case error of the
$n$-point rule with vector $z$ in the Korobov space is

$$e^2 = -1 + \frac1n \sum_{k<n} \prod_j \big(1 + \gamma_j\,\omega(\{k z_j/n\})\big),
\qquad \omega(x) = \sum_{h \ne 0} \frac{e^{2\pi i h x}}{|h|^{2\alpha}}.$$

Write points and candidates as powers of one root, and the errors of all candidates are a cyclic
correlation, which an FFT gives at once. The method is Nuyens and Cools's. For powers of 2 it is
that of Cools, Kuo and Nuyens (2006).
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, special

from qmcpy_ais.arrays import Array, Bits

# A bound on the rounding error of a correlation, in units of one factor's norm times the other
# factor's root mean square.
_ROUNDING = 32 * math.ulp(1.0)
# Errors rank the candidates only if the least error is at least this multiple of its rounding.
_LEAST_RESOLVED_RATIO = 100
# The fractional part of the golden ratio. Its multiples modulo 1 give the unsearched digits.
_GOLDEN_FRACTION = (math.sqrt(5) - 1) / 2


def cbc_vector(
    d: int, m_min: int, m_max: int, weights: ArrayLike | None = None, smoothness: int = 2
) -> Bits:
    r"""Return a generating vector that is good for every $n = 2^m$ with `m_min <= m <= m_max`.

    Each component minimizes the sum, over these sizes, of the error that it adds divided by the
    least that any candidate would add. The search takes $O(d\,n \log n)$ time and $O(n)$ memory for
    the largest $n$, and remembers its latest results. The weights default to $1/j^2$.

    Returns:
        Odd numbers below $2^{32}$, shape `(d,)`. Their binary digits past `m_max` are not
        searched: they extend the lattice as random digits would.

    Examples:
        >>> cbc_vector(2, 5, 5) % 32
        array([ 1, 25], dtype=uint64)
    """
    moduli = tuple(2**m for m in range(2, max(m_max, 2) + 1))
    powers = _search(5, moduli, min(2**m_min, moduli[-1]), _as_tuple(weights, d), smoothness)
    return lifted(powers, moduli[-1])


def lifted(powers: Sequence[int], n: int) -> Bits:
    """Return the components 5^power modulo `n`, with further digits that look random."""
    # 5 has order n/4 modulo n, so multiples of that in the exponent change only later digits.
    lifts = (n // 4 * int(j * _GOLDEN_FRACTION % 1 * 2**30) for j in range(len(powers)))
    vector = [pow(5, power + lift, 2**32) for power, lift in zip(powers, lifts, strict=True)]
    return np.array(vector, dtype=np.uint64)


def prime_vector(d: int, n: int, weights: ArrayLike | None = None, smoothness: int = 2) -> Bits:
    """Return a vector of shape `(d,)` for the rule whose number of points is the odd prime `n`.

    Examples:
        >>> prime_vector(2, 13)  # the Fibonacci lattice
        array([1, 8], dtype=uint64)
    """
    root = _primitive_root(n)
    powers = _search(root, (n,), n, _as_tuple(weights, d), smoothness)
    return np.array([pow(root, power, n) for power in powers], dtype=np.uint64)


def next_prime(least: int) -> int:
    """Return the first odd prime from `least` on."""
    n = max(least, 3) | 1
    while _divisors(n) != {1, n}:
        n += 2
    return n


def _as_tuple(weights: ArrayLike | None, d: int) -> tuple[float, ...]:
    """Return `d` positive weights as a tuple, which the cache of `_search` can hash."""
    given = 1 / np.arange(1, d + 1) ** 2 if weights is None else np.broadcast_to(weights, d)
    return tuple(np.maximum(given, 1e-100).tolist())  # a weight of 0 would tie all candidates


@functools.lru_cache(maxsize=256)
def _search(
    root: int, moduli: tuple[int, ...], least: int, weights: tuple[float, ...], smoothness: int
) -> tuple[int, ...]:
    """Choose the components one by one, and return them as exponents of `root`.

    They suit the rules whose numbers of points are the `moduli` from `least` on.
    """
    # The ladder has a rung for each smoothness, from the wanted one down to 1.
    ladder = [
        _Errors(root, moduli, np.power(weights, order / smoothness), order)
        for order in range(smoothness, 0, -1)
    ]
    powers = [0]
    while len(powers) < len(weights):
        rankings = _rank(ladder, powers, {n for n in moduli if n >= least})
        score = functools.reduce(add_cyclically, (ranking.excess for ranking in rankings))
        # A repeated component would put two coordinates on a line. Small weights would allow it.
        score[powers[len(powers) - len(powers) % score.size :]] = np.inf
        # Take the first of the candidates that tie within rounding, so that all machines agree.
        doubt = sum(ranking.doubt for ranking in rankings)
        powers.append(int(np.argmax(score <= score.min() + doubt)))
    return tuple(powers)


class _Ranking(NamedTuple):
    """A ranking compares the candidates for a component at one number of points.

    Attributes:
        excess: How far each candidate's error exceeds the least error, as a share of the least.
        doubt: How much of an excess may be rounding error.
    """

    excess: Array
    doubt: float


def _rank(ladder: list["_Errors"], powers: list[int], sizes: set[int]) -> list[_Ranking]:
    """Rank the candidates for the next component at each size, from the smallest up.

    An error of high smoothness α soon sinks below the rounding of the sum that gives it. Such a
    size is judged at the highest smoothness s that is resolved: with weights γ^(s/α), that error
    to the power α/s bounds the one that was asked for (Jensen's inequality).
    """
    rankings: dict[int, _Ranking] = {}
    for errors in ladder:
        exponent = ladder[0].smoothness / errors.smoothness
        for n, common, sums, rounding in errors.added(powers):
            if n not in sizes or n in rankings:
                continue
            lowest = sums.min()
            least = max(common + lowest, rounding)
            if least < _LEAST_RESOLVED_RATIO * rounding and errors is not ladder[-1]:
                break  # larger rules have smaller errors still
            excess = (sums - lowest) / least
            if exponent != 1:
                excess = (1 + excess) ** exponent - 1
            rankings[n] = _Ranking(excess, exponent * rounding / least)
        if len(rankings) == len(sizes):
            break
    return list(rankings.values())


class _Errors:
    """This is the search's state at one smoothness: the product over chosen components, less 1.

    Points are grouped by denominator. Those with denominator `n` are `±root**a / n`, and a
    component `root**b` only rotates them by `b`. The points 0 and 1/2 never move.
    """

    def __init__(self, root: int, moduli: tuple[int, ...], weights: Array, smoothness: int):
        self.root = root
        self.moduli = moduli
        self.weights = weights
        self.smoothness = smoothness
        self.chosen = 0  # the number of components that the products hold

    def added(self, powers: list[int]) -> Iterator[tuple[int, float, Array, float]]:
        """Yield, for each size `n`, the error that a candidate adds by its interplay with `powers`.

        An item is `(n, common, sums, rounding)`. Candidate `root**b` adds `common + sums[b]`, up to
        a factor and a term that are the same for all. The common part is kept apart because under
        large weights it would drown the differences. `rounding` bounds the rounding error.
        """
        self._absorb(powers)
        common = float(self.products[0] @ self.omegas[0]) / 2  # other points stand for two each
        sums = np.zeros(1)
        rounding = 0.0
        for n, product, spectrum in zip(self.moduli, self.products[1:], self.spectra, strict=True):
            correlation = fft.irfft(fft.rfft(product).conj() * spectrum, product.size)
            sums = add_cyclically(sums, correlation)
            rounding += _ROUNDING * math.sqrt(np.einsum("i,i", product, product))
            yield n, common, sums, rounding

    def _absorb(self, powers: list[int]) -> None:
        """Multiply the components that have been chosen since the last call into the products.

        This is done on demand, since most components never need a lower rung of the ladder.
        """
        if not self.chosen:
            still = np.array([0, 0.5] if self.moduli[0] % 2 == 0 else [0.0])
            groups = [still, *(orbit(self.root, n) for n in self.moduli)]
            self.omegas = [_omega(points, self.smoothness) for points in groups]
            self.spectra = [fft.rfft(omega) for omega in self.omegas[1:]]
            self.products = [np.zeros(points.size) for points in groups]
        for j in range(self.chosen, len(powers)):
            for k, (product, omega) in enumerate(zip(self.products, self.omegas, strict=True)):
                term = self.weights[j] * (np.roll(omega, -powers[j]) if k else omega)
                product += term * (1 + product)
        self.chosen = len(powers)


def add_cyclically(short: Array, long: Array) -> Array:
    """Return `long` plus `short`, which is repeated to the length of `long`."""
    return (long.reshape(-1, short.size) + short).reshape(-1)


def orbit(root: int, n: int) -> Array:
    """Return the points `root**a / n` modulo 1: one of each pair ±x with the denominator `n`."""
    size = (n - 1) // 2 if n % 2 else n // 4
    residues = np.ones(1, dtype=np.int64)
    while residues.size < size:
        more = residues[: size - residues.size] * pow(root, residues.size, n) % n
        residues = np.concatenate([residues, more])
    return residues / n


def _omega(x: Array, smoothness: int) -> Array:
    """Return ω(x), a Bernoulli polynomial, from its Taylor series about 1/2."""
    square = (2 * np.pi * (x - 0.5)) ** 2
    total = np.zeros_like(x)
    for k in range(smoothness, -1, -1):
        power = 2 * (smoothness - k)
        eta = (1 - 2.0 ** (1 - power)) * special.zeta(power)  # the sum of (-1)^(h+1) / h^power
        total = total * square - 2 * eta * (-1) ** k / math.factorial(2 * k)
    return total


def _primitive_root(prime: int) -> int:
    """Return the least number whose powers give all residues but 0 modulo a prime."""
    orders = _divisors(prime - 1) - {prime - 1}
    return next(g for g in range(2, prime) if all(pow(g, order, prime) != 1 for order in orders))


def _divisors(n: int) -> set[int]:
    return {j for k in range(1, math.isqrt(n) + 1) if n % k == 0 for j in (k, n // k)}
