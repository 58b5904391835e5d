"""Whether a trained policy has seen the periods that it is about to trade."""

from collections.abc import Mapping
from typing import Any

from samegrid.errors import InputError
from samegrid.files.dates import date_parts, read_dates
from samegrid.history.sample import Sample


def hindsight_warning(
    estimation: Mapping[str, Any] | None, name: str, sample: Sample, first: int
) -> str | None:
    """``estimation`` is that of the policy's own problem; trading starts with row ``first``."""
    span = str((estimation or {}).get("sample", ""))
    end = span.rpartition(" to ")[2].strip()
    try:
        seen = read_dates([end], str, None)[0][0] if date_parts(end) else None
    except InputError:
        seen = None
    if seen is None:
        return (
            f"the run {name} does not record the dates of the sample behind its market. If that "
            f"reaches {sample.labels[first]} or later, it has seen the future."
        )
    if seen <= sample.ends[first - 1]:
        return None
    return (
        f"the run {name} has seen the future: its market was estimated on the sample {span}, which "
        f"covers or follows traded periods from {sample.labels[first]} on. Its figures are in "
        "sample and flatter it. Fit it with --to before --start."
    )
