"""The report's assumptions: what a problem leaves out, and what its risk aversion means."""

import torch

from samegrid.model.problem import Problem


def omissions(problem: Problem) -> list[str]:
    """One sentence for each thing that the problem lacks."""
    declared = problem.document()
    has_flows, spends = bool(declared.get("cash_flows")), "spending" in declared
    absent = {
        "Contributions and income. Today's wealth is a lump sum, so a glide path that suits a "
        "saver's future pay can be rejected here and still be the better policy.": not has_flows,
        "Risk in income: every payment is certain.": has_flows and "wage" not in declared,
        "Spending and withdrawals: only final wealth is judged.": not spends,
        "Mortality: the investor lives to the horizon.": spends and "mortality" not in declared,
        "Trading costs: every trade is free.": problem.costs is None,
        "Taxes, fixed fees, market impact and any limit on turnover.": True,
        "Locked or illiquid assets: everything can be traded at every date.": True,
        "Inflation, unless the figures are in real terms.": True,
    }
    return [text for text, left_out in absent.items() if left_out]


def price_of_even_bet(problem: Problem) -> float:
    """The sure loss that is as bad as an even chance of gaining or losing 20%."""
    utility, outcomes = problem.utility, torch.tensor([0.8, 1.2], dtype=torch.float64)
    return -float(utility.log_equivalent(utility.value(outcomes.log()).mean()).expm1())
