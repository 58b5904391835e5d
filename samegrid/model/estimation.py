"""How the market was estimated: the problem file's ``estimation`` section."""

from typing import Any

from samegrid.files import entries


def check_estimation(content: Any, market: dict[str, Any]) -> dict[str, Any]:
    """The section as primitives. Checking the result again changes nothing."""
    given = entries.section(content, "estimation", ["years"])
    return {"years": entries.positive(given["years"], "estimation.years")}
