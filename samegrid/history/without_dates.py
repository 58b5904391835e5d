"""``fit`` for files that hold assumptions instead of a history."""

from dataclasses import replace

import numpy as np

from samegrid.assumptions.currencies import in_one_currency
from samegrid.assumptions.market import assumed_market
from samegrid.assumptions.tables import find_tables
from samegrid.assumptions.writing import problem_text, summary_text, warn_of_odd_figures
from samegrid.errors import InputError
from samegrid.files.numerals import is_number
from samegrid.files.plain_yaml import parse_document
from samegrid.files.remarks import Remarks, listing, printable
from samegrid.files.sheets import chosen_sheet, matching
from samegrid.history.blending import blend
from samegrid.history.fitting import Fit
from samegrid.history.rates import annual_rate
from samegrid.history.request import FitRequest
from samegrid.history.selection import pick
from samegrid.history.table import open_source
from samegrid.model.market_file import REPAIR_ADVICE
from samegrid.model.problem_file import check_problem

_NEED_A_HISTORY = {
    "predictors": "--predictor",
    "first": "--from",
    "last": "--to",
    **{name: f"--{name}" for name in ("shrink", "every", "kind", "id", "excess")},
    **{
        name: f"--{name}"
        for name in ("regimes", "resample", "inflation", "tie", "forecast", "sign")
    },
    "moving_rate": "--moving-rate",
    "inflation_unit": "--inflation-unit",
    **{n: f"--{n.replace('_', '-')}" for n in ("rate_unit", "asset_dates", "predictor_dates")},
}


def fit_assumptions(request: FitRequest) -> Fit | None:
    """``None`` if the files hold no assumptions either."""
    remarks, sources = Remarks(), request.sources + request.side_sources
    opened = [open_source(s, f"DataFrame {i}", request, remarks) for i, s in enumerate(sources, 1)]
    sheets = [sheet for source_sheets, _ in opened for sheet in source_sheets]
    kept = [in_one_currency(sheet, request.currency, remarks) for sheet in sheets]
    # Where no column gives currencies, a heading or a sheet's name may.
    words = [request.heading, request.currency if kept == sheets else None]
    choice, titles = request.table, [sheet.name or sheet.source for sheet in sheets]
    if choice and not choice.isdecimal() and not matching(choice, titles, titles):
        choice, words = None, [*words, choice]
    sheet = chosen_sheet(kept, choice, "--table") if choice else None
    heading, decimal = ",".join(filter(None, words)), request.spelling.decimal
    tables = find_tables(kept, decimal, request.expected, heading, sheet, remarks)
    if tables is None:
        return None
    if unused := [flag for name, flag in _NEED_A_HISTORY.items() if getattr(request, name)]:
        raise InputError(
            f"{tables.returns.grid.sheet.source} holds assumptions, and only a history can use "
            f"{listing(unused)}. Leave that out."
        )
    names, wanted = tables.returns.names, request.columns or request.members
    rate = request.rate
    if rate is not None:
        rate = (
            annual_rate(str(rate))
            if is_number(str(rate))
            else pick([str(rate)], names, "--rate")[0]
        )
    assets = pick(wanted, names, "--columns") if wanted else None
    market = assumed_market(tables, assets, rate, request.expected, remarks)
    warn_of_odd_figures(market, remarks)
    record = None
    if request.method.blends:
        blended = blend(market, None, np.zeros(len(market.assets), bool), request.method, remarks)
        market = replace(market, premium=blended.premium)
        record = {"years": blended.record["prior_years"]} | blended.record
    try:
        draft = problem_text(market, request.repair_correlation, remarks, record)
        remarks.warnings += check_problem(parse_document(draft, "the problem")).warnings
    except InputError as error:
        advice = "--repair-correlation uses the nearest valid matrix, as for one that was rounded."
        reason = str(error).replace(REPAIR_ADVICE, advice)
        raise InputError(f"these assumptions cannot be used: {reason}") from None
    text = problem_text(market, request.repair_correlation, remarks, record)
    return Fit(text, summary_text(market, remarks), list(map(printable, remarks.warnings)))
