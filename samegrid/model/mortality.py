"""A problem file's ``mortality``, and the chance of being alive that it gives at each date."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from samegrid.errors import InputError, suggestion
from samegrid.files import entries
from samegrid.model.timeline import Timeline, by_date, is_by_date

OLDEST = 150
# The US Social Security Administration's period life table for 2017, which is in the public domain.
_US_2017 = Path(__file__).with_name("us_2017_mortality.csv")
_BUNDLED_COLUMNS = {"us_2017_male": 1, "us_2017_female": 2}
# No population dies this many times faster than American men, but a table in percent does.
_SUSPECT_RATIO = 15.0


def located_from(content: Any, folder: Path) -> Any:
    """A table's file is looked for beside the problem file that names it."""
    if isinstance(content, dict) and "file" in content:
        return content | {"file": located_from(content["file"], folder)}
    if isinstance(content, str) and content and os.path.isfile(folder / content):  # noqa: PTH113
        return str(folder / content)
    return content


def check_mortality(content: Any, timeline: Timeline) -> tuple[dict[str, float], list[str]]:
    """The chance of dying within a year by whole age, wherever it came from, and warnings."""
    warnings: list[str] = []
    if not is_by_date(content) or "file" in content:
        content, warnings = _named_table(content, timeline)
    table = {}
    for age, entry in by_date(content, "mortality", OLDEST + 1).items():
        entries.whole_number(age, "each age in mortality", 0, OLDEST)
        table[age] = chance = entries.number(entry, f"mortality.{age}")
        if not 0 <= chance <= 1:
            fix = " Write decimals, not percent or deaths per thousand: 0.012 for 1.2%."
            raise InputError(
                f"mortality at {age} is {chance:g}, and a chance of dying lies between 0 and 1."
                + fix * (chance > 1)
            )
    ages = [str(age) for age in _ages_lived(timeline)]
    _check_coverage(table, ages, timeline)
    if timeline.age is not None and ages:
        usual = _bundled("us_2017_male")
        if all(table[age] > _SUSPECT_RATIO * usual.get(age, 1.0) for age in ages):
            chance = table[ages[0]]
            warnings.append(
                f"mortality at {ages[0]} is {chance:g}, a chance of {chance:.1%} of dying within "
                f"the year, which looks like a percentage. Write {chance / 100:g} for {chance:g}%."
            )
    return table, warnings


def survival(table: Mapping[str, float], timeline: Timeline) -> NDArray[np.float64]:
    """The chance of living to the start of each step. Deaths have a constant rate within an age."""
    ages = np.array(_ages_lived(timeline))
    rates = -np.log1p(-np.array([table[str(age)] for age in ages]))
    years_at_age = (timeline.dates[:-1, None].clip(ages, ages + 1)) - ages.clip(min=timeline.today)
    return np.exp(-years_at_age.clip(min=0) @ rates)


def _ages_lived(timeline: Timeline) -> range:
    """The whole ages between today and the last step's start. The horizon ends every life."""
    first, last = timeline.dates[[0, -2]]
    return range(math.floor(first + timeline.tolerance), math.ceil(last - timeline.tolerance))


def _check_coverage(table: dict[str, float], ages: list[str], timeline: Timeline) -> None:
    if not table:
        raise InputError("mortality is empty. Give the chance of dying within a year, by age.")
    for age in ages:
        years = int(age) + 1 - timeline.today
        if table.get(age) == 1:
            raise InputError(
                f"mortality at {age} is 1, so nobody lives to the later steps. End the horizon "
                f"there, with a last step that starts at {age}; or write 0.01 if 1% was meant."
            )
        if age in table:
            continue
        first, *_, last = [*table, *table]
        fix = "Give every whole age between them."
        if int(age) < int(first):
            fix = f"Give a number for each of those. {timeline.explained()}"
        elif int(age) > int(last):
            fix = f"Extend the table, or shorten the horizon to {years - 1:g} years."
            fix = fix if years > 1 else timeline.explained()
        raise InputError(
            f"mortality has no entry for {age}: it runs from {first} to {last}, and the horizon "
            f"needs {ages[0]} to {ages[-1]}. {fix}"
        )


def _named_table(content: Any, timeline: Timeline) -> tuple[Mapping[Any, float], list[str]]:
    given = {"file": content}
    if isinstance(content, Mapping):
        given = entries.section(content, "mortality", ["file"], ["column"])
    name = given["file"]
    if not isinstance(name, str | os.PathLike):
        raise InputError(
            "mortality must map ages to the chance of dying within a year, or name a table's file "
            f"or one of {', '.join(_BUNDLED_COLUMNS)}; got {entries.describe(name)}."
        )
    if name not in _BUNDLED_COLUMNS and not os.path.exists(os.path.expanduser(name)):  # noqa: PTH110, PTH111
        raise InputError(
            f"mortality: {name} is neither a file nor a bundled table. "
            f"{suggestion(str(name), _BUNDLED_COLUMNS)}"
        )
    if timeline.age is None:
        raise InputError(f"mortality: {name} is a table by age. Add age, the investor's age today.")
    if name in _BUNDLED_COLUMNS:
        return _bundled(str(name)), []
    from samegrid.files.life_table import read_life_table  # pandas is slow to import

    column = entries.name(given["column"], "mortality.column") if "column" in given else None
    return read_life_table(Path(name).expanduser(), column)


def _bundled(name: str) -> dict[str, float]:
    rows = np.loadtxt(_US_2017, delimiter=",", skiprows=1, usecols=(0, _BUNDLED_COLUMNS[name]))
    return {f"{age:g}": chance for age, chance in rows.tolist()}
