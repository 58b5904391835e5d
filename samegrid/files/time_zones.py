"""The day that a time stamp stands for.

Vendors stamp a bar at its market's midnight, and joining two markets converts the stamps to UTC.
A European January then reads ``2017-12-31 23:00``, and taken as written it would be December.
"""

import re
import zoneinfo
from collections.abc import Sequence

import numpy as np
import pandas as pd

from samegrid.errors import InputError
from samegrid.files.dates import date_parts

_CLOCK = re.compile(
    r"(?<![\d:+-])(?P<hour>\d\d?):(?P<minute>\d\d)(:\d\d([.,]\d+)?)?\s*(?P<half>[ap]m)?\s*"
    r"(?P<utc>z|utc|gmt)?(?P<offset>[+-]\d\d:?(\d\d)?)?",
    re.IGNORECASE,
)
# In hours UTC, from New Zealand to Britain. 20 and 21 are left out: New York closes then.
_MIDNIGHTS = (11, 12, 13, 14, 15, 16, 17, 18.5, 22, 23, 0)
_DAY = pd.Timedelta(days=1)


def local_days(cells: Sequence[str], days: pd.DatetimeIndex, zone: str | None) -> pd.DatetimeIndex:
    """``days`` are the dates as written. Unless ``zone`` is given, their pattern decides."""
    known = {cell: _clock(cell) for cell in set(cells)}
    hours, offsets = np.array([known[cell] for cell in cells]).reshape(-1, 2).T
    if zone is not None:
        return _in_zone(days, hours - offsets, zone)
    late = (hours >= 11) & (hours % 0.5 == 0)
    if not late.any():
        return days
    # Monthly and longer bars: all start on the 1st, once the late ones are moved.
    moved = days.where(~late, days + _DAY)
    at_midnight = np.isin((hours - offsets) % 24, _MIDNIGHTS) & (offsets <= 0)
    at_midnight |= np.isnan(offsets) & np.isin(hours, (22, 23))
    if (moved.day == 1).mean() > 0.9 and ((~late).mean() > 0.1 or at_midnight[late].all()):
        return moved
    # Daily and weekly bars: those stamped late on Sunday and never on Friday are a day early.
    for hour in np.unique(hours[late]):
        weekdays = days[hours == hour].day_of_week
        if not ((weekdays == 6).any() and not weekdays.isin([4, 5]).any()):
            late &= hours != hour
    return days.where(~late, days + _DAY)


def _clock(cell: str) -> tuple[float, float]:
    """The hour of the day and the offset from UTC, in hours; NaN where the cell has none."""
    if ":" not in cell:
        parts = date_parts(cell)
        unix = parts is not None and parts[0] == "unix"
        return (parts[1][0] % 86400 / 3600, 0.0) if parts and unix else (np.nan, np.nan)
    if not (found := _CLOCK.search(cell)):
        return np.nan, np.nan
    hour = int(found["hour"])
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"].lower() == "pm")
    offset = 0.0 if found["utc"] else np.nan
    if text := (found["offset"] or "").replace(":", ""):
        offset = int(text[:3]) + int(text[0] + (text[3:] or "0")) / 60
    return hour + int(found["minute"]) / 60, offset


def _in_zone(days: pd.DatetimeIndex, utc_hours: np.ndarray, name: str) -> pd.DatetimeIndex:
    try:
        zone = zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"--time-zone {name} is unknown. Give a name such as UTC or Europe/Paris."
        ) from None
    minutes = pd.to_timedelta(np.nan_to_num(60 * utc_hours).round(), unit="min")
    local = (days + minutes).tz_localize("UTC").tz_convert(zone).tz_localize(None).normalize()
    return days.where(np.isnan(utc_hours), local.as_unit("s"))
