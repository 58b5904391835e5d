"""A certificate's losses in words. Bounds are rounded outward.

A lump sum's loss is in basis points a year. With cash flows it is in percent of the whole plan.
"""

from dataclasses import dataclass
from typing import Self

from verify.baselines.policies import LABELS
from verify.certificate import Baseline, Bracket, CertificateRecord
from verify.policies.ruin import RUINED
from verify.report.labels import WITHHELD, at_least, at_most, known

_SINGULAR = "rule", "mix", "path"  # labels that take "the"
_LARGE_SUM = 1000.0  # below this, money may be counted in thousands or millions


@dataclass(frozen=True)
class LossUnit:
    symbol: str
    negligible: float

    def figure(self, loss: Bracket) -> str:
        lower = _least(loss)
        if lower < self.negligible and not known(loss.upper):
            return WITHHELD
        if not known(loss.upper):
            return f"at least {at_least(lower, digits=3)}{self.symbol}"
        if loss.upper < self.negligible:
            return f"under {self.negligible:g}{self.symbol}"
        if lower < self.negligible:
            return f"at most {at_most(loss.upper)}{self.symbol}"
        if lower == loss.upper:
            return f"{lower:g}{self.symbol}"
        return f"{at_least(lower, digits=3)} to {at_most(loss.upper, digits=3)}{self.symbol}"


BP_A_YEAR, PERCENT = LossUnit(" bp a year", 0.01), LossUnit("%", 0.0001)


@dataclass(frozen=True)
class RuleComparison:
    """A simple rule beside the audited policy."""

    name: str
    label: str
    loss: str
    standing: str  # of the audited policy: such as "beats" or "trails"
    margin: str  # empty unless it is in basis points a year, which subtract exactly

    @property
    def detail(self) -> str:
        if self.margin:
            return f"by {self.margin}"
        return "(its loss is withheld)" if self.loss == WITHHELD else f"(which loses {self.loss})"


@dataclass(frozen=True)
class LossWording:
    certificate: CertificateRecord
    unit: LossUnit
    loss: Bracket

    @classmethod
    def of(cls, certificate: CertificateRecord) -> Self:
        if certificate.loss_percent is None:
            return cls(certificate, BP_A_YEAR, certificate.loss_bp_per_year)
        return cls(certificate, PERCENT, certificate.loss_percent)

    @property
    def spends(self) -> bool:
        return self.certificate.optimal_spending is not None

    @property
    def figure(self) -> str:
        """Such as "at most 0.002% of lifetime spending"."""
        figure = self.unit.figure(self.loss)
        if self.unit is BP_A_YEAR or figure == WITHHELD:
            return figure
        return f"{figure} of {'lifetime spending' if self.spends else 'final wealth'}"

    @property
    def in_money(self) -> str:
        """Empty where the wealth is not a sum of money, or the loss is withheld."""
        loss, wealth = (
            self.certificate.loss_money,
            self.certificate.provenance.get("initial_wealth"),
        )
        when = "a year" if self.spends else "at the horizon"
        if loss is None and isinstance(wealth, int | float):
            # A charge of x a year, compounded, takes between x / (1 + x) and x.
            least, most = _least(self.loss) / 1e4, self.loss.upper and self.loss.upper / 1e4
            loss = Bracket(wealth * least / (1 + least), most and wealth * most)
            when = f"a year on today's wealth of {wealth:,.0f}"
        if loss is None or self.figure == WITHHELD or self.certificate.ruin:
            return ""
        if not known(loss.upper):
            return f"at least {at_least(loss.lower, digits=3)} {when}" if loss.lower else ""
        scale = wealth or self.certificate.optimal_certainty_equivalent.lower or 0.0
        if loss.upper < 1 and scale >= _LARGE_SUM:
            return f"less than 1 {when}"
        if _least(self.loss) < self.unit.negligible or not loss.lower:
            return f"at most {at_most(loss.upper, digits=2)} {when}"
        return f"{at_least(loss.lower, digits=3)} to {at_most(loss.upper, digits=3)} {when}"

    @property
    def ruin(self) -> str:
        """The warning that the rule can leave nothing, if there is one."""
        return next((text for text in self.certificate.warnings if text.startswith(RUINED)), "")

    @property
    def other_warnings(self) -> list[str]:
        return [text for text in self.certificate.warnings if text != self.ruin]

    @property
    def split(self) -> str:
        """What a rule's spending and its weights cost; empty if that is not known."""
        parts = self.certificate.loss_split or {}
        spending, weights = parts.get("spending"), parts.get("weights")
        if not (spending and weights and known(spending.mean) and known(weights.mean)):
            return ""
        if not (spending.mean and weights.mean):
            own, other = ("spending", "weights") if spending.mean else ("weights", "spending")
            return f"all comes from its {own}, since it takes its {other} from the trained policy"
        return (
            f"about {spending.mean:z.3g} points come from its spending and {weights.mean:z.2g} "
            "from its weights (estimates)"
        )

    @property
    def optimum(self) -> str:
        """What the best policy is worth, as a sure amount."""
        value = self.certificate.optimal_certainty_equivalent
        if not (known(value.lower) and known(value.upper)):
            return WITHHELD
        if self.unit is BP_A_YEAR:
            ends = f"{at_least(value.lower, digits=7)} to {at_most(value.upper, digits=7)}"
            return f"a sure {ends} times today's wealth at the horizon"
        ends = f"{at_least(value.lower, digits=5)} to {at_most(value.upper, digits=5)}"
        return f"a sure {ends} {'a year' if self.spends else 'at the horizon'}"

    @property
    def tolerance(self) -> str:
        """The declared tolerances, or nothing."""
        limits = self.certificate.tolerance
        clauses = (
            ("loss_bp", 1, "a loss of {:g} bp a year"),
            ("loss_percent", 1, "a loss of {:g}%"),
            ("radius", 100, "an average distance of {:g} points from each optimal weight"),
        )
        return " and ".join(
            text.format(scale * limit)
            for key, scale, text in clauses
            if known(limit := limits.get(key))
        )

    @property
    def rules(self) -> list[RuleComparison]:
        """The hardest to beat comes first."""
        rules = self.certificate.baselines
        ranked = sorted(rules, key=lambda name: _rank(self._loss_of(rules[name])))
        return [self._compared(name, self._loss_of(rules[name])) for name in ranked]

    def _loss_of(self, rule: Baseline) -> Bracket:
        return rule.loss_percent or rule.loss_bp_per_year

    def _compared(self, name: str, loss: Bracket) -> RuleComparison:
        label = LABELS.get(name, name)
        label = f"the {label}" if label.split(" at ")[0].endswith(_SINGULAR) else label
        bracketed = known(self.loss.upper) and known(loss.upper)
        standing, margin = "cannot be told from" if bracketed else "cannot be ranked against", ""
        for word, better, worse in (("beats", self.loss, loss), ("trails", loss, self.loss)):
            if known(better.upper) and (least := _least(worse) - better.upper) > 0:
                most = worse.upper - _least(better) if known(worse.upper) else None
                standing, margin = word, BP_A_YEAR.figure(Bracket(least, most))
        if _least(loss) == _least(self.loss) == 100 and self.unit is PERCENT:
            standing = "is no better than"
        shown = self.unit is BP_A_YEAR and margin != WITHHELD
        return RuleComparison(name, label, self.unit.figure(loss), standing, margin * shown)


def _least(loss: Bracket) -> float:
    return loss.lower if known(loss.lower) else 0.0


def _rank(loss: Bracket) -> float:
    return _least(loss) if known(loss.upper) or _least(loss) else float("inf")
