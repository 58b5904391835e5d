"""Bounds as text. They are rounded outward, so that what is printed is still true."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal


def upward(value: float, digits: int = 2) -> str:
    return _significant(value, digits, ROUND_CEILING)


def downward(value: float, digits: int = 2) -> str:
    return _significant(value, digits, ROUND_FLOOR)


def interval(low: float, high: float, decimals: int) -> tuple[str, str]:
    step, wide = Decimal(1).scaleb(-decimals), Context(prec=400)
    lower = Decimal(repr(float(low))).quantize(step, ROUND_FLOOR, wide)
    upper = Decimal(repr(float(high))).quantize(step, ROUND_CEILING, wide)
    return f"{wide.plus(lower):f}", f"{wide.plus(upper):f}"


def _significant(value: float, digits: int, rounding: str) -> str:
    rounded = Context(prec=digits, rounding=rounding).create_decimal(repr(float(value)))
    if not rounded:
        return "0"
    return f"{rounded:f}" if -4 <= rounded.adjusted() < 6 else f"{rounded:e}"
