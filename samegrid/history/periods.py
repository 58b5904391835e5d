"""From dated rows to whole days, weeks, months, quarters or years."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from samegrid.errors import InputError
from samegrid.history.series import Column

PER_YEAR = {"day": 252, "week": 52, "month": 12, "quarter": 4, "year": 1}
_CODES = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}
GAP_DAYS = {
    "day": (1, 3),
    "week": (6, 8),
    "month": (27, 33),
    "quarter": (88, 94),
    "year": (360, 370),
}
# How far from a period's edge its first and last rows may lie: a long weekend, or one row.
LONG_WEEKEND_DAYS = 4
_EDGE_DAYS = {"day": LONG_WEEKEND_DAYS, "week": 6, "month": 30, "quarter": 91}
LONGEST_CLOSURE_DAYS = 10


def spacing(column: Column) -> str:
    """The period between a column's rows."""
    dates = column.dates
    if len(dates) < 2:
        raise InputError(
            f"too little history: {column.name} in {column.source} has {len(dates)} values."
        )
    gap = float(np.median(np.diff(dates.to_numpy()) / np.timedelta64(1, "D")))
    for period, (shortest, longest) in GAP_DAYS.items():
        if shortest <= gap <= longest:
            return period
    raise InputError(
        f"the values of {column.name} in {column.source} are typically {gap:g} days apart. Rows "
        "must be daily, weekly, monthly, quarterly or yearly."
    )


def rows_per_year(column: Column) -> int:
    period = spacing(column)
    if period != "day":
        return PER_YEAR[period]
    weekdays = column.dates.day_of_week
    trades_daily = (np.bincount(weekdays, minlength=7) > 0.1 * len(weekdays)).all()
    return 365 if trades_daily else PER_YEAR["day"]


def is_coarser(period: str, than: str) -> bool:
    return PER_YEAR[period] < PER_YEAR[than]


def bound(text: str | None, flag: str) -> pd.Period | None:
    """The year, month or day that ``--from`` or ``--to`` names."""
    if text is None:
        return None
    found = re.fullmatch(r"(1[7-9]\d\d|2[01]\d\d)(?:[-/]?(\d\d?)(?:[-/]?(\d\d))?)?", text.strip())
    if found and 1 <= int(found[2] or 1) <= 12:
        parts = [part.zfill(2) for part in found.groups() if part]
        try:
            return pd.Period("-".join(parts), "YMD"[len(parts) - 1])
        except ValueError:
            pass
    raise InputError(f"{flag} must be a month written YYYY-MM, such as 1990-01; got {text!r}.")


@dataclass(frozen=True, eq=False)
class Calendar:
    """Consecutive periods. Days are those on which the assets traded."""

    every: str
    per_year: int
    periods: pd.PeriodIndex

    @classmethod
    def covering(cls, dates: pd.DatetimeIndex, every: str, per_year: int) -> "Calendar":
        """It starts one period early, where a predictor's first lag may be found."""
        found = dates.to_period(_CODES[every])
        if every == "day":
            weekend = 2 * (per_year == PER_YEAR["day"] and dates[0].day_of_week == 0)
            return cls(every, per_year, found.insert(0, found[0] - 1 - weekend))
        return cls(every, per_year, pd.period_range(found[0] - 1, found[-1]))

    @property
    def dates(self) -> pd.DatetimeIndex:
        """Each period's last day; Friday for a week."""
        return self.periods.end_time.normalize() - pd.Timedelta(days=2 * (self.every == "week"))

    def label(self, index: int) -> str:
        period = self.periods[index]
        if self.every == "week":
            return f"{period.end_time - pd.Timedelta(days=2):%Y-%m-%d}"
        return str(period)

    def last_values(self, column: Column) -> np.ndarray:
        """The value at each period's end, or NaN if there is none near it."""
        values, native = column.values.dropna(), self.checked_spacing(column)
        if self.every == "day":
            near = pd.Timedelta(days=LONG_WEEKEND_DAYS)
            latest = values.reindex(self.dates.as_unit("s"), method="ffill", tolerance=near)
            return np.where(self.dates <= values.index[-1], latest, np.nan)
        periods, _, to_end = self._positions(values)
        usable = np.ones(len(values), dtype=bool)
        if native != self.every:
            usable = to_end <= max(_EDGE_DAYS[native], LONGEST_CLOSURE_DAYS)
            usable[periods == periods[-1]] &= to_end[-1] <= self._edge_days(native)
        elif native != "week" and np.median(to_end) <= _EDGE_DAYS["day"]:
            usable[-1] = to_end[-1] <= LONGEST_CLOSURE_DAYS
        return values[usable].groupby(periods[usable]).last().reindex(self.periods).to_numpy()

    def sums(self, column: Column) -> np.ndarray:
        """Each period's total of log returns, or NaN unless its rows are all there."""
        native = self.checked_spacing(column)
        values = column.values.dropna()
        if self.every == "day":
            return self._daily_sums(column)
        periods, from_start, to_end = self._positions(values)
        totals, counts = values.groupby(periods).sum(), values.groupby(periods).count()
        if native == self.every:
            if counts.max() > 1:
                raise InputError(
                    f"{column.source} has {counts.max()} values of {column.name} in "
                    f"{counts.idxmax()}, though its rows are a {native} apart. Keep one."
                )
            return totals.reindex(self.periods).to_numpy()
        expected = PER_YEAR[native] // PER_YEAR[self.every]
        whole = counts >= (0.6 * expected * (self.every != "week") if native == "day" else expected)
        if native in ("day", "week"):
            days = np.diff(values.index.to_numpy()) / np.timedelta64(1, "D")
            after_hole = np.append(True, days > LONGEST_CLOSURE_DAYS + 2)
            edge = self._edge_days(native)
            broken = after_hole & (from_start > edge - 2 * (edge == 3))
            broken |= np.roll(after_hole, -1) & (to_end > edge)
            absent = column.values.index[column.values.isna()] if native == "week" else column.coded
            holes = periods[broken].append(pd.DatetimeIndex(absent).to_period(_CODES[self.every]))
            whole &= ~whole.index.isin(holes)
        return totals[whole].reindex(self.periods).to_numpy()

    def every_move(self, moves: pd.Series) -> np.ndarray:
        """Each period's total of whatever log returns are dated in it, or since the last one."""
        periods = self.periods.end_time.searchsorted(moves.index)
        return moves.groupby(periods).sum().reindex(range(len(self.periods))).fillna(0).to_numpy()

    def spread(self, column: Column) -> np.ndarray:
        """Each period's even share of the log return of the longer period that holds it."""
        native, values = spacing(column), column.values.dropna()
        longer = values.groupby(column.dates.to_period(_CODES[native])).last()
        shares = longer.reindex(self.dates.to_period(_CODES[native])).to_numpy()
        return shares * PER_YEAR[native] / self.per_year

    def closes(self, longer: str) -> np.ndarray:
        """Marks the periods that are the last of a ``longer`` one."""
        dates = self.dates.append(self.dates[-1:] + pd.Timedelta(days=1))
        within = pd.PeriodIndex(dates, freq=_CODES[longer])
        return np.asarray(within[1:] != within[:-1])

    def _daily_sums(self, column: Column) -> np.ndarray:
        """A day that is not in the calendar, such as a coin's weekend, joins the next that is."""
        values, days = column.values.dropna(), self.dates
        totals = values.groupby(days.searchsorted(values.index)).sum().reindex(range(len(days)))
        whole = days.isin(values.index) & ~np.isin(
            range(len(days)), days.searchsorted(column.coded)
        )
        return np.where(whole, totals, np.nan)

    def _edge_days(self, native: str) -> int:
        return 3 if self.every == "week" else _EDGE_DAYS[native]

    def _positions(self, values: pd.Series) -> tuple[pd.PeriodIndex, np.ndarray, np.ndarray]:
        """Each row's period, and its distance in days from that period's start and end."""
        dates = pd.DatetimeIndex(values.index)
        periods = dates.to_period(_CODES[self.every])
        from_start, to_end = dates - periods.start_time, periods.end_time - dates
        return periods, from_start.days.to_numpy(), to_end.days.to_numpy()

    def checked_spacing(self, column: Column) -> str:
        native = spacing(column)
        if is_coarser(native, self.every):
            raise InputError(
                f"{column.name} in {column.source} has one value a {native}, too few for a period "
                f"of a {self.every}. Give --every {native}."
            )
        return native
