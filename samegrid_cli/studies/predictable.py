"""The one- and two-asset studies: radii and faces against the dynamic program, seed by seed."""

from dataclasses import replace
from functools import partial

from samegrid.reference import solve
from samegrid_cli.studies.truth import comparison, policy_error, state_counts
from samegrid_cli.studies.workbench import Row, Workbench, bundled
from samegrid_workflows.setup.config import Config


def run(bench: Workbench) -> bool:
    plan, sizes = bench.plan, bench.sizes
    jobs = [("paper", plan.paper, offset) for offset in range(sizes["seeds"])]
    jobs += [
        ("default", plan.default, offset)
        for offset in range(min(sizes["default_seeds"], sizes["seeds"]))
    ]
    results = [
        bench.kept(
            f"{method}-{config.seed + offset}",
            partial(_seed, bench, method, replace(config, seed=config.seed + offset)),
        )
        for method, config, offset in bench.each("seeds", jobs)
    ]
    for table in ("seeds", "assets", "ledger_shares"):
        bench.table(table, [result[table] for result in results])
    rows = [result["seeds"] for result in results]
    bench.radii_figure(rows, "method")
    with bench.figure(
        "faces", xscale="log", xlabel="residual bound", ylabel="share of binding rows certified"
    ) as axes:
        for method in ("paper", "default"):
            own = [
                row
                for row in rows
                if row["method"] == method and row["residual_upper"] and row["truly_binding"]
            ]
            shares = [row["found_binding"] / row["truly_binding"] for row in own]
            axes.scatter([row["residual_upper"] for row in own], shares, label=method)

    budgets = [(n, paths) for n in sizes["restart_states"] for paths in sizes["restart_paths"]]
    audits = [
        bench.kept(f"restart-{n}-{paths}", partial(_restarts, bench, n, paths))
        for n, paths in bench.each("restart budgets", budgets)
    ]
    bench.table("restart_budget", audits)
    grids = bench.each("relaxation grids", ["relaxations", "other_relaxations"])
    bench.table(
        "relaxation_grid", [bench.kept(grid, partial(_grid, bench, grid)) for grid in grids]
    )
    return True


def _seed(bench: Workbench, method: str, config: Config) -> dict[str, Row]:
    frozen = bench.trained(f"{method}-{config.seed}", bundled(bench.plan.name), config)
    certificate = bench.certify(frozen, config, relaxations=tuple(bench.sizes["relaxations"]))
    solution = solve(frozen.problem)
    error = policy_error(
        solution, frozen, bench.sizes["reference_paths"], config.verify.radius == "hybrid"
    )
    label, radii, residual = (
        {"method": method, "seed": config.seed},
        certificate.radius.assets,
        certificate.residual,
    )
    assets: Row = {}
    for (asset, radius), distance in zip(
        radii.items(), error.asset_distances.tolist(), strict=True
    ):
        assets |= {f"{asset}_radius": radius, f"{asset}_error": distance}
    for tolerance in bench.sizes["tolerances"]:
        within = all(radius is not None and radius <= tolerance for radius in radii.values())
        assets[f"at_{tolerance:g}"] = "accept" if within else "retrain"
    shares = {row: sum(dates) / residual.mean for row, dates in residual.ledger.items()}
    return {
        "seeds": label | comparison(certificate, solution, error),
        "assets": label | assets,
        "ledger_shares": label | {"fenchel": residual.fenchel / residual.mean} | shares,
    }


def _restarts(bench: Workbench, states: int, paths: int) -> Row:
    config = bench.plan.paper
    frozen = bench.trained(f"paper-{config.seed}", bundled(bench.plan.name), config)
    row: Row = {"states": states, "paths": paths}
    for method in ("basic", "hybrid"):
        # Only the radius is wanted: the cheaper face test will do, and so will a rough y.
        cheap: Row = {"faces": "compensated", "state_calibration_paths": 64}
        radius = bench.certify(
            frozen, config, states=states, state_paths=paths, radius=method, **cheap
        ).radius
        row |= {
            f"{method}_radius": radius.covariance,
            f"{method}_effective_states": radius.weight_effective_states,
        }
    return row


def _grid(bench: Workbench, key: str) -> Row:
    config, grid = bench.plan.paper, tuple(bench.sizes[key])
    frozen = bench.trained(f"paper-{config.seed}", bundled(bench.plan.name), config)
    states = bench.certify(frozen, config, relaxations=grid, paths=256).states
    counts = state_counts(solve(frozen.problem), states)
    used = [face.relaxation or 0 for state in states for face in state.faces.values()]
    return {
        "grid": " ".join(map(str, grid)),
        **{
            key: counts[key]
            for key in ("found_binding", "truly_binding", "false_faces", "false_multipliers")
        },
        "at_largest": sum(size > 0.999 * max(grid) for size in used),
    }
