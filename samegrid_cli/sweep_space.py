"""The overrides and networks that a sweep varies, and those that all its runs share."""

import itertools
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from samegrid.errors import InputError
from samegrid_workflows.setup.config import Config, parse_override
from samegrid_workflows.setup.inputs import read_inputs
from samegrid_workflows.setup.own_network import listed_networks
from samegrid_workflows.setup.problem_argument import ProblemArgument

NETWORK = "network="
"""``--network`` takes part as one more override, whose value is its place in the list."""


@dataclass(frozen=True)
class SweepSpace:
    overrides: list[str]
    choices: list[list[str]]  # for each override; of an interval, its two ends
    networks: list[str]

    @classmethod
    def of(
        cls, overrides: list[str], networks: list[str], most: int, searched: bool
    ) -> "SweepSpace":
        for text in overrides:
            if text.startswith(NETWORK):
                raise InputError(f"write {text} as --network {text.removeprefix(NETWORK)}.")
        if networks := listed_networks(networks):
            overrides = [*overrides, NETWORK + ",".join(map(str, range(len(networks))))]
        return cls(overrides, [_choices(text, most, searched) for text in overrides], networks)

    @property
    def fixed(self) -> list[str]:
        return [options[0] for options in self.choices if len(options) == 1]

    @property
    def swept(self) -> list[str]:
        pairs = zip(self.overrides, self.choices, strict=True)
        return [text for text, options in pairs if len(options) > 1]

    def network(self, override: str) -> str:
        return self.networks[int(override.removeprefix(NETWORK))]

    def label(self, override: str) -> str:
        if not override.startswith(NETWORK):
            return override
        network = self.network(override)
        namesakes = [other for other in self.networks if Path(other).name == Path(network).name]
        return NETWORK + (network if namesakes[1:] else Path(network).name)

    def first_inputs(self, problem: str) -> tuple[ProblemArgument, Config]:
        """Of the first run that has any. A mistake that every run shares is refused."""
        settings = [options for options in self.choices if not options[0].startswith(NETWORK)]
        first, *others = map(list, itertools.islice(itertools.product(*settings), 1000))
        for overrides in others:
            with suppress(InputError):
                return read_inputs(problem, overrides)
        return read_inputs(problem, first)


def _choices(override: str, most: int, searched: bool) -> list[str]:
    # A stand-in key, since Hydra's grammar refuses some tickers.
    key, _, value = override.rpartition("=")
    try:
        parsed = parse_override(f"key={value}")
    except InputError:
        return [override]
    if not key or not parsed.is_sweep_override():
        return [override]
    if searched and parsed.is_interval_sweep():
        # Hydra parses the ends as floats.
        ends = parsed.value().start, parsed.value().end
        return [f"{key}={end:.15g}" for end in ends]
    if not parsed.is_discrete_sweep():
        raise InputError(
            f"{override} is not a list of values. Write KEY=1,2,3 or KEY=range(1,4), or add "
            "hydra/sweeper=optuna."
        )
    return [f"{key}={choice}" for choice in itertools.islice(parsed.sweep_string_iterator(), most)]
