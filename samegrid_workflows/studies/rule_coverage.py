"""Certificates of random rules beside their exact losses: none false, and few silent."""

import math
from dataclasses import replace
from functools import cache, partial

from scipy.stats import binomtest

from samegrid.jobs import ranks
from samegrid.reference.rule_loss import RuleRecursion
from samegrid.runs.frozen import FrozenRun
from samegrid_workflows.studies.context import Row, StudyContext
from samegrid_workflows.studies.random_rules import Rule, random_rule
from samegrid_workflows.studies.rule_markets import RULE_MARKETS, rule_market
from verify.audit import error_budget
from verify.certificate import CertificateRecord
from verify.settings import Settings

CASES = tuple(f"rules-{market}" for market in RULE_MARKETS)
# A loss is driven by remote states if it is worth telling, and so few paths meet the rule.
_REMOTE_SHARE, _TIGHT_BP, _TIGHT_SHARE = 1e-3, 0.05, 0.25
_RECURSION_ERROR = 5e-4  # relative; what finer cells change in the largest losses
_LEAST_TIGHT, _MOST_FALSE, _SIGNIFICANCE = 0.9, 2.0, 0.025


def run(study: StudyContext, cases: list[str]) -> bool:
    paths = study.sizes["rule_paths"]
    settings = replace(study.plan.default.verify, paths=paths, states=0, baseline_paths=0)
    rows = [judged(row) for case in cases for row in _rows(study, case, settings)]
    groups = {case: [row for row in rows if row["case"] == case] for case in cases}
    totals = [{"case": case, **tally(own)} for case, own in (groups | {"all": rows}).items()]
    study.table("rules", rows, shown=False)
    study.table("rules_summary", totals)
    return passes(totals[-1], settings)


def measured(rule: Rule, certificate: CertificateRecord, truth: float) -> Row:
    return {
        "kind": rule.kind,
        "rule": rule.description,
        "paths_reached": rule.reached,
        "true_loss_bp": truth,
        "lower": certificate.loss_bp_per_year.lower,
        "upper": certificate.loss_bp_per_year.upper,
    }


def judged(row: Row) -> Row:
    """A withheld bound, and a loss too large for the recursion, are kept as None."""
    truth, upper = (math.inf if row[key] is None else row[key] for key in ("true_loss_bp", "upper"))
    lower = row["lower"] or 0.0
    return row | {
        "remote": row["paths_reached"] < _REMOTE_SHARE and truth > _TIGHT_BP,
        "withheld": upper == math.inf,
        "false_lower": lower > truth * (1 + _RECURSION_ERROR),
        "false_upper": upper < truth * (1 - _RECURSION_ERROR),
        "false_by_two": _MOST_FALSE * upper < truth,
        "tight": upper - lower <= max(_TIGHT_BP, _TIGHT_SHARE * lower),
    }


def tally(rows: list[Row]) -> Row:
    keys = "false_upper", "false_by_two", "false_lower", "withheld"
    near = [row for row in rows if not row["remote"]]
    return {
        "rules": len(rows),
        **{key: sum(row[key] for row in rows) for key in keys},
        "not_remote": len(near),
        "of_which_tight": sum(row["tight"] for row in near),
        "remote_and_tight": sum(row["tight"] for row in rows if row["remote"]),
    }


def passes(total: Row, settings: Settings) -> bool:
    """Each side of the loss rests on two statements of the error budget."""
    allowed = 2 * error_budget(settings)["residual"]
    covered = all(
        binomtest(total[side], total["rules"], allowed, alternative="greater").pvalue
        > _SIGNIFICANCE
        for side in ("false_upper", "false_lower")
    )
    tight = total["of_which_tight"] >= _LEAST_TIGHT * total["not_remote"]
    return bool(covered and tight and not total["false_by_two"])


def _rows(study: StudyContext, case: str, settings: Settings) -> list[Row]:
    market = case.removeprefix("rules-")
    problem, config = rule_market(market), replace(study.plan.default, verify=settings)
    first = (config.seed * len(RULE_MARKETS) + RULE_MARKETS.index(market)) * 10**4
    recursion = cache(partial(RuleRecursion, problem))

    @cache
    def trained() -> FrozenRun:
        return study.trained(case, problem, config)

    def measure(index: int) -> Row:
        rule = random_rule(problem, first, index)
        certificate = study.certify(trained(), config, rule.policy, seed=first + index)
        truth = recursion().loss_bp_per_year(rule.policy, rule.jumps)
        return {"case": case} | measured(rule, certificate, truth)

    keys = {f"{case}-{settings.paths}-{index}": index for index in range(study.sizes["rules"])}
    if not all(study.is_kept(key) for key in keys):
        trained()  # all ranks train together, and then each takes its own rules
    return ranks.shared_map(
        lambda key: study.kept(key, partial(measure, keys[key])), list(keys), case
    )
