"""Least-squares lines through runs of consecutive rows. It uses plain arrays, not packs."""

from .arguments import Floats1, Integers1
from .compiling import entry_point


@entry_point
def centred_sums(bounds: Integers1, t: Floats1, values: Floats1, products: Floats1, squares: Floats1) -> None:
    """Fills in, for each run, the values' sum of products with t and their sum of squares, about the run's means.

    Run i has the rows from ``bounds[i]`` up to ``bounds[i + 1]``, and at least one.
    """
    for run in range(len(products)):
        first = bounds[run]
        end = bounds[run + 1]

        # The means are counted from the first row, so that equal values give exactly zero.
        mean_t = 0.0
        mean_value = 0.0
        for row in range(first, end):
            mean_t += t[row] - t[first]
            mean_value += values[row] - values[first]
        mean_t /= end - first
        mean_value /= end - first

        sum_of_products = 0.0
        sum_of_squares = 0.0
        for row in range(first, end):
            deviation = values[row] - values[first] - mean_value
            sum_of_products += (t[row] - t[first] - mean_t) * deviation
            sum_of_squares += deviation * deviation
        products[run] = sum_of_products
        squares[run] = sum_of_squares
