"""Everything that is asked of a user's policy before the test bank is read.

Proof: docs/user-policies.md, "The search".
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch

from samegrid.engine.banks import Bank, Shocks
from samegrid.errors import Failure
from samegrid.jobs import ranks
from samegrid.kinds.cash_flows.spending_rules import SpendingRule
from samegrid.kinds.following import start_weights
from verify.bounds.ranges import weight_ranges
from verify.policies.arguments import spends
from verify.policies.checked_code import PROJECTION_OFFER, BreaksLimit, NotFinite, PolicyFault
from verify.policies.excursions import ExcursionSampler
from verify.policies.falling_markets import bear_markets
from verify.policies.findings import Findings
from verify.policies.guard import GuardedPolicy
from verify.policies.memory import check_forgets
from verify.policies.region import describe_region
from verify.policies.ruin import find_ruin
from verify.policies.runaway import reason_weights_run_away
from verify.policies.scan import Scan, scan
from verify.policies.search import Summand, mixture_for_test, search
from verify.policies.spending_harm import reason_income_is_too_low
from verify.policies.trials import PathStatistics, generator_of
from verify.settings import Settings

Result = TypeVar("Result")

_FIRST_STEP = 16  # of the states' bank; those before it have other uses
_NEGLIGIBLE_LOG = 30.0
_FURTHEST, _RETREATS = 300.0, 3
_NEGLIGIBLE_SHARE, _NOTABLE_SHARE = 1e-6, 1e-3  # of one date's mistake
_FURTHEST_IN_A_LIFE = 16.0  # further down, wealth is lost in the rounding of the income
_NAMED_RULE = Scan(reads_state=True, harm=0.0, mistake=0.0, place=None)
_NEARLY_NOTHING = (
    "which leaves nothing, or nearly nothing, to live on or to bequeath. No path was found to go "
    "there, but if one can, the loss may be 100%"
)
_EVERY_ASSET = 1e-3  # a weight, for a rule that holds only cash today
_RUINOUS = 1e100
_REMOTE_LOG_WEIGHT = -5.0
_FAILURES = Failure, torch.linalg.LinAlgError
_OVERFLOW = (
    ". A likely cause is overflow: write a logistic as torch.sigmoid(x), not as "
    "exp(x) / (1 + exp(x))"
)


def examine(
    policy: Any, summand: Summand, settings: Settings, seed: int, device: torch.device
) -> Findings:
    """Refuse a policy with a memory, or with a fault on ordinary paths. Then scan the states,
    and search them for harm. A policy that is not a user's needs none of this."""
    if not isinstance(policy, GuardedPolicy):
        return Findings()
    if policy.file.known_everywhere and policy.file.spending is None:
        return Findings()
    if policy.problem.steps < 2 and not spends(policy.problem):
        return Findings()
    bank = Shocks(seed, Bank.STATES, _FIRST_STEP, 0, 0, device)
    return ranks.on_first(lambda: _examine(policy, summand, settings, bank))


def screen_spending_rules(policies: Sequence[Any], settings: Settings, seed: int) -> list[Findings]:
    """For policies that will share their paths, and so one mixture. It covers the bear markets in
    which named spending rules run out."""
    found, held = [], []
    for guard in policies:
        rule = guard.file.spending if isinstance(guard, GuardedPolicy) else None
        if rule is None:
            found.append(Findings())
            continue
        problem, ruin = guard.problem, find_ruin(guard, seed)
        found.append(Findings(ruin=ruin, withheld=reason_income_is_too_low(problem, rule)))
        if isinstance(rule, SpendingRule) and not rule.proportional and ruin is None:
            today = start_weights(problem, guard, torch.device("cpu"))
            held.append(torch.tensor([*today.values()], dtype=torch.float64))
    if not held or settings.sampling == "plain":
        return found
    mixture = bear_markets(problem, torch.stack(held).mean(0) + _EVERY_ASSET)
    return [replace(own, mixture=mixture, unsearched=True) for own in found]


def run_test_pass(
    policy: Any, findings: Findings, test: Callable[[Findings], Result]
) -> tuple[Result, Findings]:
    """``test(findings)``, the pass over the test bank. If drifted paths meet a fault, plain ones
    take their place, for the statements that are left."""
    if findings.mixture is not None:
        try:
            with policy.in_remote_states():
                return test(findings), findings
        except (PolicyFault, *_FAILURES) as error:
            findings = Findings(withheld=_reason(error))
    return test(findings), findings


def _examine(guard: GuardedPolicy, summand: Summand, settings: Settings, bank: Shocks) -> Findings:
    generator = generator_of(bank)
    try:
        if not guard.file.known_everywhere:
            check_forgets(guard, generator)
    except PolicyFault as fault:
        PathStatistics.of(guard, generator)  # a fault on ordinary paths is a refusal
        return Findings(withheld=_reason(fault))
    statistics = PathStatistics.of(guard, generator)
    try:
        if (ruin := find_ruin(guard, bank.seed)) or guard.problem.steps < 2:
            return Findings(ruin=ruin)
        if reason := reason_income_is_too_low(guard.problem, guard.file.spending):
            return Findings(withheld=reason)
        return _probe(guard, statistics, summand, settings, bank, generator)
    except (PolicyFault, *_FAILURES) as error:
        return Findings(withheld=_reason(error))


def _probe(
    guard: GuardedPolicy,
    statistics: PathStatistics,
    summand: Summand,
    settings: Settings,
    bank: Shocks,
    generator: torch.Generator,
) -> Findings:
    # A named rule hides nothing, but its loss may still lie in rare bad markets.
    found = _NAMED_RULE if guard.file.known_everywhere else scan(guard, statistics, generator)
    problem = guard.problem
    if not found.reads_state:
        return Findings()
    bounded = all(np.isfinite(weight_ranges(own)).all() for own in problem.periods.values())
    if not bounded and (reason := reason_weights_run_away(guard, statistics)):
        return Findings(withheld=reason)
    mistake = -float(problem.utility.gain(statistics.risk.new_tensor(-found.mistake)))
    # A path d deviations away has a chance of exp(-d²/2), and loses at most the scan's harm.
    reach = math.sqrt(2 * (_NEGLIGIBLE_LOG - problem.utility.weight_power * found.harm))
    if found.place and mistake > _RUINOUS and "spending" in guard.own_parts:
        return Findings(withheld=f"{found.place}, {_NEARLY_NOTHING}")
    reach = _FURTHEST_IN_A_LIFE if spends(problem) else min(_FURTHEST, reach)
    sampler = ExcursionSampler.of(guard, statistics, reach, generator)
    if found.far_harm > 0:
        needed = math.sqrt(-2 * problem.utility.weight_power * found.far_harm)
        sampler = replace(sampler, furthest_push=max(sampler.furthest_push, min(needed, _FURTHEST)))
    with guard.in_remote_states():
        for retreats_left in reversed(range(_RETREATS)):
            try:
                rounds = search(sampler, summand, bank, _NEGLIGIBLE_SHARE * mistake)
                break
            except _FAILURES:
                # A market in Python may have no coefficients so far out.
                if not retreats_left or problem.market.has_finite_value:
                    raise
                sampler = replace(sampler, reach=min(sampler.reach, 16.0) / 2)
    last, heaviest = rounds[-1].sample, max(rounds[-2:], key=lambda past: past.sample.mean)
    findings = Findings(mistake=mistake, largest_estimate=max(past.sample.mean for past in rounds))
    if heaviest.sample.mean > _NEGLIGIBLE_SHARE * mistake:
        far = heaviest.start_weights.cpu() < _REMOTE_LOG_WEIGHT
        remote = heaviest.values[far].sum() / len(far) > max(
            heaviest.sample.mean / 2, _NOTABLE_SHARE * mistake
        )
        region = describe_region(guard, lambda: summand(*heaviest.heaviest_path()))
        findings = replace(findings, region=region, remote=bool(remote))
    if found.place and mistake > _RUINOUS:
        reason = f"{found.place}, so its true loss may be vast. Clip the weights"
        findings = replace(findings, withheld=reason)
    elif found.far_place and not findings.remote and findings.largest_estimate < _RUINOUS:
        reason = f"{found.far_place}, which could carry its loss, and no search measured that harm"
        findings = replace(findings, withheld=reason)
    proved = settings.variance_bounds
    if settings.sampling == "plain" or (proved.residual, proved.policy_gap) != (None, None):
        # The user has chosen the summand's law, so the search's own estimate has to serve.
        return replace(findings, least_bound=last.mean + 4 * last.standard_error)
    # Undrifted paths cover unseen regions, which matter less beside a loss that was found.
    undrifted = 0.25 if last.mean > _NOTABLE_SHARE * mistake else 0.5
    return replace(findings, mixture=mixture_for_test(sampler, rounds, undrifted))


def _reason(error: Exception) -> str:
    if isinstance(error, PolicyFault):
        return (
            f"{error.finding}. Paths seldom go there, but a policy must give weights within the "
            f"limits at every state{_OVERFLOW * isinstance(error, NotFinite)}"
        ) + f". {PROJECTION_OFFER}" * isinstance(error, BreaksLimit)
    return f"remote states could not be searched for harm: {str(error).rstrip('.')}"
