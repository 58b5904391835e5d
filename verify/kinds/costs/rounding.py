"""The checks on the paths used with costs, and the allowance that pays for rounding."""

from samegrid.errors import Failure
from samegrid.kinds.costs.books import Book, Books
from samegrid.kinds.frictionless.accounts import SLACK_ROUNDING
from verify.bounds.feasibility import FEASIBILITY_TOLERANCE


def rounding_allowance(books: Books, book: Book) -> float:
    """Check the dual, its companion and one policy; return the most that rounding can hide, over y.

    At each date an excess over a row is worth at most its multiplier, and as much wealth again if
    it was a short sale or a loan, which the simulator forgives.
    """
    problem, constraints = books.problem, books.problem.constraints
    if not (books.smallest_multipliers >= 0).all():
        raise Failure("the dual has a multiplier that is negative or not a number.")
    if not books.spread_in_band:
        raise Failure("the dual's shadow spread is outside the costs, or not a number.")
    if not (books.log_deflator + books.companion.log_wealth).isfinite().all():
        raise Failure("the dual's deflator is not finite on some paths.")
    excesses = books.companion.excess.maximum(book.excess).cpu().numpy()
    for name, excess in zip(constraints.names, excesses, strict=True):
        if not excess <= FEASIBILITY_TOLERANCE:
            raise Failure(f"the checkpoint's weights exceed {name} by {excess:.3g} on some paths.")
    worth = 1 + books.largest_multipliers.cpu().numpy() * constraints.row_scales
    return 1e-13 + problem.steps * float(worth @ excesses.clip(min=SLACK_ROUNDING))
