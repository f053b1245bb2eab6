"""Price an out-of-the-money Asian call with QMCPy, and again with one line changed."""

import time

import qmcpy as qp

import qmcpy_ais as qa

KNOWN_PRICE = 0.1807424
REL_TOL = 3e-4


def price_with(criterion, label):
    """Print one row and return its seconds, which include building the option and any learning."""
    start = time.perf_counter()
    option = qp.FinancialOption(
        qp.DigitalNetB2(64, seed=7),
        start_price=50,
        strike_price=70,
        interest_rate=0.05,
        volatility=0.3,
        asian_mean_quadrature_rule="RIGHT",
    )
    price, data = criterion(option, abs_tol=0, rel_tol=REL_TOL).integrate()
    seconds = time.perf_counter() - start
    error = abs(price / KNOWN_PRICE - 1)
    print(f"{label:<32}{price:>9.6f}{error:>12.1e}{data.n_total:>13,.0f}{seconds:>9.2f}")
    return seconds


def main():
    print(f"An Asian call on 64 dates, to a relative error of {REL_TOL:.0e}.")
    print(f"Its price is {KNOWN_PRICE}.\n")
    print(f"{'':<32}{'price':>9}{'rel. error':>12}{'evaluations':>13}{'seconds':>9}")
    stock = price_with(qp.CubQMCSobolG, "qp.CubQMCSobolG")
    first = price_with(qa.CubQMCAdaptiveIS, "qa.CubQMCAdaptiveIS, first call")
    later = price_with(qa.CubQMCAdaptiveIS, "qa.CubQMCAdaptiveIS, again")
    print(
        f"\nQMCPy takes {stock / later:.1f} times as long as the second call, "
        f"and {stock / first:.1f} times as long as the first.\n"
        f"Both calls learn from scratch. The gap of {first - later:.2f} s is start-up: kernels are "
        "compiled\nonce after installing, and loaded from disk once in each later process."
    )


if __name__ == "__main__":
    main()
