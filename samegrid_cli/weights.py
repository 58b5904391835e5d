"""``samegrid weights``: one state with its certificate and its trades, or the policy on a grid."""

import argparse
import itertools
import textwrap
from dataclasses import asdict
from pathlib import Path

import torch

from samegrid.errors import InputError, suggestion
from samegrid.files import entries
from samegrid.files.storage import strict_json
from samegrid.files.tables import write_table
from samegrid.jobs.console import warn
from samegrid.model.problem import Problem
from samegrid.runs.folder import RunFolder
from samegrid.runs.frozen import FrozenRun, load_run
from samegrid_cli.holdings import read_holdings, trade_record, trade_table, trades_to
from samegrid_workflows.setup.inputs import finished_run_config
from samegrid_workflows.setup.problem_argument import python_problem
from verify.audit import certify_state
from verify.certificate import finite_or_null
from verify.report.summary import state_table

MAX_GRID_CELLS = 10**7
_GRID_SPREADS, _FAMILIAR_SPREADS = 3.0, 5.0
_SETTINGS = ("verify.", "tolerance.", "trainer.", "wandb.")


def execute(arguments: argparse.Namespace) -> int:
    folder = RunFolder(Path(arguments.folder))
    # --holdings takes every word up to the next flag, overrides too.
    strays = [word for word in arguments.holdings if word.startswith(_SETTINGS)]
    config = finished_run_config(folder, [*arguments.overrides, *strays])
    run = load_run(
        folder.root, python_problem(arguments.problem).market if arguments.problem else None
    )
    problem = run.problem
    given = _given_state(arguments.state, list(problem.market.predictors))
    wealth = (
        problem.initial_wealth
        if arguments.wealth is None
        else entries.positive(arguments.wealth, "--wealth")
    )
    holdings = _holdings(problem, [word for word in arguments.holdings if word not in strays])
    if arguments.grid:
        _export(run, arguments.grid, given, wealth, holdings, arguments.points)
        return 0
    step = entries.whole_number(arguments.step, "--step", 0, problem.steps - 1)
    values = dict(zip(problem.market.predictors, problem.market.start, strict=True)) | given
    predictors = [float(value) for value in values.values()]
    familiar = zip(values.items(), run.dual.centre.tolist(), run.dual.spread.tolist(), strict=True)
    warn(
        f"{name}={value:g} is far from the values seen in training ({centre:.3g} give or take "
        f"{spread:.2g}); the policy may be poor there."
        for (name, value), centre, spread in familiar
        if abs(value - centre) > _FAMILIAR_SPREADS * spread
    )
    state = certify_state(run, step, predictors, config.seeded_verify)
    if state.withheld and not problem.costs:
        warn([f"the intervals are withheld: {state.withheld}."])
    chosen = _weights(run, step, wealth, [predictors], holdings)[0]
    weights = dict(zip(problem.market.assets, chosen, strict=True))
    money = wealth if arguments.wealth is not None or wealth != 1 else None
    trades = trade_record(problem, chosen, holdings, money) if holdings else {}
    if arguments.json:
        print(strict_json(finite_or_null(asdict(state) | {"weights": weights} | trades)), end="")
        return 0
    where = "".join(f", {name}={value:g}" for name, value in values.items())
    heading = f"Step {step} (year {problem.time(step):.4g}){where}"
    if problem.costs and state.withheld:
        print(f"{heading}: the trained policy's trades\n{trade_table(trades, weights)}")
        print(textwrap.fill(f"The optimal weights get no intervals: {state.withheld}.", 100))
        return 0
    print(f"{heading}: {100 * config.verify.confidence:g}% confidence")
    if trades:
        print(trade_table(trades, weights), end="\n\n")
    print(state_table(state, weights))
    print("This certifies the declared model on its grid, not the real market.")
    return 0


def _holdings(problem: Problem, words: list[str]) -> list[float] | None:
    """Those given, or else the problem's. None if nothing speaks of holdings."""
    if words:
        return read_holdings(words, problem.market.assets)
    if problem.holdings or problem.costs:
        return list(problem.holdings or [0.0] * len(problem.market.assets))
    return None


def _given_state(words: list[str], names: list[str]) -> dict[str, float]:
    given = {}
    for entry in words:
        name, equals, value = entry.rpartition("=")
        if not equals:
            raise InputError(f"--state takes NAME=VALUE; got {entry!r}.")
        if name not in names:
            raise InputError(
                f"--state names the unknown predictor {name!r}. {suggestion(name, names)}"
            )
        if name in given:
            raise InputError(f"--state gives {name} twice. Keep one.")
        given[name] = entries.number(value, f"--state {name}")
    return given


def _weights(
    run: FrozenRun,
    step: int,
    wealth: float,
    states: list[list[float]],
    holdings: list[float] | None,
) -> list[list[float]]:
    predictors = torch.tensor(states, dtype=torch.float64)
    time = predictors.new_full((len(states),), run.problem.time(step))
    held = [time.new_tensor(holdings).repeat(len(states), 1)] if run.problem.costs else []
    weights: list[list[float]] = (
        run.policy(time, torch.full_like(time, wealth), predictors, *held) + 0.0
    ).tolist()
    return weights


def _export(
    run: FrozenRun,
    path: Path,
    given: dict[str, float],
    wealth: float,
    holdings: list[float] | None,
    points: int | None,
) -> None:
    problem, market = run.problem, run.problem.market
    if path.exists():
        raise InputError(f"{path} already exists and is never overwritten. Choose another name.")
    free = len(market.predictors) - len(given)
    points = (
        (41, 41, 15, 7, 3)[min(free, 4)]
        if points is None
        else entries.whole_number(points, "--points", 2, 10**6)
    )
    header = ["step", "time", *market.predictors, *market.assets]
    header += [f"trade {asset}" for asset in market.assets if holdings]
    if (cells := problem.steps * points**free * len(header)) > MAX_GRID_CELLS:
        raise InputError(
            f"the grid has {cells} cells; the limit is {MAX_GRID_CELLS}. Lower --points, or hold "
            "predictors fixed with --state."
        )
    offsets = [_GRID_SPREADS * (2 * index / (points - 1) - 1) for index in range(points)]
    scales = zip(market.predictors, run.dual.centre.tolist(), run.dual.spread.tolist(), strict=True)
    axes = [
        [given[name]] if name in given else [centre + spread * o for o in offsets]
        for name, centre, spread in scales
    ]
    states = [list(state) for state in itertools.product(*axes)]
    rows = []
    for step in range(problem.steps):
        columns = [states, _weights(run, step, wealth, states, holdings)]
        if holdings:
            columns.append((trades_to(problem, columns[1], holdings).amounts + 0.0).tolist())
        rows += [
            [step, problem.time(step), *itertools.chain(*parts)]
            for parts in zip(*columns, strict=True)
        ]
    write_table(path, header, rows)
    print(f"Wrote {len(rows)} rows to {path}")
