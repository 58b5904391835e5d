"""What a command starts from: a problem, settings, and a new folder or a finished one."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from samegrid.errors import InputError
from samegrid.kinds.cash_flows.spending_rules import USUAL_RULES as USUAL_SPENDING
from samegrid.kinds.cash_flows.spending_rules import SpendingRule
from samegrid.model.rebalancing import USUAL_RULES, Rebalancing
from samegrid.runs.defaults import defaults_for
from samegrid.runs.folder import RunFolder, unused_path
from samegrid_workflows.setup.config import Config, compose_config, later_config
from samegrid_workflows.setup.problem_argument import (
    ProblemArgument,
    is_problem_override,
    read_problem_argument,
)
from verify.settings import stored_config

MAX_COMPARED_RUNS, MAX_COMPARED_RULES = 100, 50


def read_inputs(
    problem: str, overrides: list[str], resumed: RunFolder | None = None
) -> tuple[ProblemArgument, Config]:
    given = read_problem_argument(problem, [o for o in overrides if is_problem_override(o)])
    settings = [o for o in overrides if not is_problem_override(o)]
    return given, compose_config(settings, defaults_for(given.document, resumed))


def finished_run_config(source: RunFolder, overrides: Sequence[str]) -> Config:
    """A run's stored settings under ``overrides``. Its W&B mode and entity are not taken."""
    if not source.root.is_dir():
        raise InputError(f"{source.root} is not a run folder: there is no such folder.")
    stored = stored_config(source)
    whole = source.read_config() if source.config.exists() else {}
    tracking = whole.get("wandb") if isinstance(whole.get("wandb"), dict) else {}
    stored["wandb"] = {
        key: (tracking or {}).get(key) for key in ("project", "group", "name", "tags")
    }
    stored["recipe"] = whole.get("recipe")
    return later_config(stored, overrides).grouped(source.root.resolve().name, None)


def check_compared(runs: Sequence[Any]) -> None:
    """Refuse too few, too many or repeated runs: folders, or the ids of runs in memory."""
    distinct = {Path(run).resolve() if isinstance(run, str | Path) else repr(run) for run in runs}
    if len(distinct) < len(runs):
        raise InputError("a run is named twice. Name each once.")
    if not 2 <= len(runs) <= MAX_COMPARED_RUNS:
        raise InputError(f"compare takes 2 to {MAX_COMPARED_RUNS} run folders; got {len(runs)}.")


def compared_rules(rules: str | Iterable[str | Rebalancing] | None) -> list[Rebalancing]:
    """The rebalancing rules to compare, without repeats; by default the usual ones."""
    listed = USUAL_RULES if rules is None else rules
    listed = listed if isinstance(listed, Iterable) and not isinstance(listed, str) else [listed]
    parsed = list(dict.fromkeys(map(Rebalancing.parse, listed)))
    if not 1 <= len(parsed) <= MAX_COMPARED_RULES:
        raise InputError(f"{len(parsed)} rebalancing rules; give 1 to {MAX_COMPARED_RULES}.")
    return parsed


def compared_spending_rules(rules: str | Iterable[str | SpendingRule] | None) -> list[SpendingRule]:
    """The same for spending rules."""
    listed = USUAL_SPENDING if rules is None else rules
    listed = listed if isinstance(listed, Iterable) and not isinstance(listed, str) else [listed]
    parsed = list(dict.fromkeys(map(SpendingRule.parse, listed)))
    if not 1 <= len(parsed) <= MAX_COMPARED_RULES:
        raise InputError(f"{len(parsed)} spending rules; give 1 to {MAX_COMPARED_RULES}.")
    return parsed


def new_folder(title: str) -> Path:
    """Create an unused folder under ``runs``. Two jobs never get the same one."""
    while True:
        try:
            (path := unused_path(Path("runs") / title)).mkdir(parents=True)
        except FileExistsError:
            if not Path("runs").is_dir():
                raise InputError("runs is a file here. Choose a folder with --out.") from None
        else:
            return path
