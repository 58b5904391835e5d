"""Gathers the sections and fills the template."""

from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from samegrid.engine.protocols import AnyPolicy
from samegrid.model.problem import Problem
from verify.certificate import CertificateRecord
from verify.report import labels
from verify.report.curves import training_charts
from verify.report.declared import life_inputs, mixture_inputs
from verify.report.holdings import holdings, invested_today
from verify.report.inputs import mandates, market_inputs
from verify.report.ledger import heat_map
from verify.report.limits import limits
from verify.report.losses import LossWording
from verify.report.no_trade import no_trade
from verify.report.omissions import omissions, price_of_even_bet
from verify.report.outlook import outlook
from verify.report.sizes import sizes
from verify.report.sweeps import sweeps
from verify.report.today import distance, interval_notes, spending_today
from verify.report.uncertainty import Uncertainty, model_losses


def render_report(
    certificate: CertificateRecord,
    problem: Problem,
    policy: AnyPolicy,
    curves: Mapping[str, Any] | None,
    title: str,
    uncertainty: Uncertainty | None = None,
    trained: AnyPolicy | None = None,
) -> str:
    """The HTML of ``report.html``. It runs no script and fetches nothing.

    ``policy`` is the audited one, and is called on CPU float64 tensors. ``curves`` is the content
    of a run's ``curves.json``; whatever in it cannot be drawn is skipped. ``uncertainty``
    is about the same policy. ``trained`` is drawn beside ``policy``, unless it is the same.
    """
    uncertainty = uncertainty or Uncertainty.of(certificate, problem, None)
    template = _environment().get_template("report.jinja")
    seed = certificate.provenance.get("seed", 0)
    today = certificate.states[0] if certificate.states else None
    page = template.render(
        title=title,
        certificate=certificate,
        problem=problem,
        policy_name=certificate.provenance.get("policy", "trained"),
        wording=LossWording.of(certificate),
        spending_today=spending_today(certificate),
        sizes=sizes(certificate, uncertainty),
        uncertainty=uncertainty,
        stress=uncertainty.stress,
        outlook=outlook(problem, policy, None if trained is policy else trained, seed),
        inputs=market_inputs(problem),
        even_bet=price_of_even_bet(problem),
        omissions=omissions(problem),
        mandates=mandates(problem),
        mixture=mixture_inputs(problem),
        life=life_inputs(problem),
        today=today,
        interval_notes=interval_notes(today),
        distance=distance(certificate.radius),
        subject="plan" if problem.life else "policy",
        holdings=holdings(certificate),
        invested=invested_today(certificate, problem),
        limits=limits(certificate, problem.constraints_at(0)),
        sweeps=sweeps(certificate, problem, policy),
        ledger=heat_map(certificate.residual, problem),
        trades=heat_map(certificate.residual, problem, "asset"),
        no_trade=no_trade(problem, policy) if problem.costs else None,
        training=training_charts(curves),
        provenance=list(_flattened(certificate.provenance)),
    )
    # A title taken from a file's name may hold bytes that are not text.
    return page.encode("utf-8", "replace").decode("utf-8")


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("verify.report"),
        autoescape=True,
        undefined=StrictUndefined,
        lstrip_blocks=True,
    )
    environment.tests["known"] = labels.known
    environment.filters |= {
        "at_least": labels.at_least,
        "at_most": labels.at_most,
        "between": labels.between,
        "counted": labels.counted,
        "estimate": labels.estimate,
        "model_losses": model_losses,
        "money": labels.money,
        "percent": labels.percent,
        "shortened": labels.shortened,
    }
    return environment


def _flattened(entries: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    # Sorted, so that a certificate gives the same page before and after it is saved.
    for key, value in sorted(entries.items()):
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif isinstance(value, list | tuple):
            yield prefix + key, ", ".join(map(str, value)) or "none"
        elif isinstance(value, float):
            yield prefix + key, f"{value:.12g}"
        elif value is not None:
            yield prefix + key, str(value)
