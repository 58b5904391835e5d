"""``samegrid weights``: one state with its certificate and its trades, or the policy on a grid."""

import argparse
from pathlib import Path

from samegrid.errors import InputError
from samegrid.files.tables import write_table
from samegrid.jobs.console import note
from samegrid.runs.folder import RunFolder
from samegrid_cli.flags import market_of
from samegrid_workflows.setup.inputs import finished_run_config
from samegrid_workflows.setup.targets import check_new_file
from samegrid_workflows.setup.unused import refuse_impossible, warn_of_ignored

_SETTINGS = ("verify.", "tolerance.", "trainer.", "wandb.")


def execute(arguments: argparse.Namespace) -> int:
    _check_flags(arguments)
    # --holdings and --state take every word up to the next flag, overrides too.
    overrides = list(arguments.overrides)
    for words in (arguments.holdings, arguments.state):
        overrides += [word for word in words if word.startswith(_SETTINGS)]
        words[:] = [word for word in words if not word.startswith(_SETTINGS)]
    refuse_impossible("weights", overrides)
    config = finished_run_config(RunFolder(Path(arguments.folder)), overrides)
    state, step, wealth = _given_state(arguments.state), arguments.step, arguments.wealth

    from samegrid.runs.frozen import load_run
    from samegrid_cli.holdings import given_holdings
    from samegrid_workflows.allocation.grid import grid_rows
    from samegrid_workflows.allocation.query import PolicyQuery
    from samegrid_workflows.allocation.state import job_name, weights

    run = load_run(arguments.folder, market_of(arguments))
    warn_of_ignored("weights --grid" if arguments.grid else job_name(run), overrides)
    holdings = given_holdings(arguments, run.problem.market.assets)
    age, income, wage = arguments.age, arguments.income, arguments.wage
    if arguments.grid:
        query = PolicyQuery.of(run, state, holdings, wealth, income, wage)
        header, rows = grid_rows(query, step, age, arguments.points)
        write_table(arguments.grid, header, rows)
        print(f"Wrote {len(rows)} rows to {arguments.grid}")
        return 0
    if arguments.out and holdings is None and not (run.problem.holdings or run.problem.costs):
        raise InputError("--out writes a list of trades, which needs --holdings. Add that.")
    result = weights(
        run,
        step,
        state,
        holdings=holdings,
        wealth=wealth,
        age=age,
        income=income,
        wage=wage,
        settings=config.seeded_verify,
    )
    if arguments.out and result.trades:
        write_table(arguments.out, *result.trades.rows())
        note([f"Wrote the trades to {arguments.out}."])
    print(result.to_json().rstrip() if arguments.json else result.summary())
    return 0


def _check_flags(arguments: argparse.Namespace) -> None:
    if arguments.grid and arguments.json:
        raise InputError("--json has no effect with --grid, which writes CSV. Leave one out.")
    if arguments.points is not None and not arguments.grid:
        raise InputError("--points has no effect without --grid FILE.csv. Add that.")
    if arguments.grid and arguments.out:
        raise InputError("--out has no effect with --grid, which names its file. Leave one out.")
    check_new_file(arguments.grid or arguments.out)


def _given_state(words: list[str]) -> dict[str, str]:
    given = {}
    for word in words:
        name, equals, value = word.rpartition("=")
        if not equals:
            raise InputError(f"--state takes NAME=VALUE; got {word!r}.")
        if name in given:
            raise InputError(f"--state gives {name} twice. Keep one.")
        given[name] = value
    return given
