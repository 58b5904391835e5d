"""What the examination of a user's policy leaves for the test bank and the bounds.

Proof: docs/user-policies.md, "Unseen regions".
"""

from dataclasses import dataclass

from samegrid.engine.banks import Shocks
from verify.certificate import Ruin
from verify.policies.importance import ImportanceMixture

_CONTRADICTION = 20.0  # by Markov's inequality, a true bound is exceeded so with chance under 5%


@dataclass(frozen=True)
class Findings:
    """The default is for a policy that is known everywhere. Losses are in units of y."""

    mixture: ImportanceMixture | None = None
    withheld: str | None = None  # why the policy gets no upper bound
    mistake: float = 0.0  # what a path loses in a region that no path has met
    largest_estimate: float = 0.0  # of the residual, over the search's rounds
    least_bound: float = 0.0  # for a test bank that is not drifted
    region: str | None = None  # where the loss arises, and what the policy does there
    remote: bool = False  # real-world paths seldom go there
    ruin: Ruin | None = None  # if so it loses everything, and is not walked on the test bank
    unsearched: bool = False  # the mixture was set in advance

    @property
    def searched(self) -> bool:
        shifted = self.mixture is not None and not self.unsearched
        return shifted or self.withheld is not None or self.least_bound > 0

    def applied_to(self, shocks: Shocks) -> Shocks:
        return shocks if self.mixture is None else self.mixture.applied_to(shocks)

    def adjust_upper_bound(
        self, upper: float, y: float, unseen_chance: float
    ) -> tuple[float | None, str | None]:
        """The test bank's bound on the residual, with what it cannot have seen; or why none."""
        if self.withheld:
            return None, self.withheld
        upper = max(upper, y * self.least_bound) + y * unseen_chance * self.mistake
        if y * self.largest_estimate > _CONTRADICTION * upper:
            return None, self.placed("a search found more harm than the test paths confirm")
        return upper, None

    def placed(self, reason: str) -> str:
        return f"{reason}. Its loss arises {self.region}" if self.region else reason

    def warnings(self) -> list[str]:
        if not (self.remote and self.region):
            return []
        return [f"Most of the policy's loss arises where paths seldom go: {self.region}."]


NOTHING_HIDDEN = Findings()
