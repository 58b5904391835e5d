"""The one- and two-asset studies: radii and faces against the dynamic program, seed by seed."""

from dataclasses import replace
from functools import partial

from samegrid.reference import solve
from samegrid_workflows.setup.config import Config
from samegrid_workflows.studies.context import Row, StudyContext, bundled
from samegrid_workflows.studies.truth import comparison, policy_error, state_counts


def run(study: StudyContext) -> bool:
    plan, sizes = study.plan, study.sizes
    jobs = [("paper", plan.paper, offset) for offset in range(sizes["seeds"])]
    jobs += [
        ("default", plan.default, offset)
        for offset in range(min(sizes["default_seeds"], sizes["seeds"]))
    ]
    results = [
        study.kept(
            f"{method}-{config.seed + offset}",
            partial(_seed, study, method, replace(config, seed=config.seed + offset)),
        )
        for method, config, offset in study.each("seeds", jobs)
    ]
    for table in ("seeds", "assets", "ledger_shares"):
        study.table(table, [result[table] for result in results])
    rows = [result["seeds"] for result in results]
    study.radii_figure(rows, "method")
    with study.figure(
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
        study.kept(f"restart-{n}-{paths}", partial(_restarts, study, n, paths))
        for n, paths in study.each("restart budgets", budgets)
    ]
    study.table("restart_budget", audits)
    grids = study.each("relaxation grids", ["relaxations", "other_relaxations"])
    study.table(
        "relaxation_grid", [study.kept(grid, partial(_grid, study, grid)) for grid in grids]
    )
    return True


def _seed(study: StudyContext, method: str, config: Config) -> dict[str, Row]:
    frozen = study.trained(f"{method}-{config.seed}", bundled(study.plan.name), config)
    certificate = study.certify(frozen, config, relaxations=tuple(study.sizes["relaxations"]))
    solution = solve(frozen.problem)
    error = policy_error(
        solution, frozen, study.sizes["reference_paths"], config.verify.radius == "hybrid"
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
    for tolerance in study.sizes["tolerances"]:
        within = all(radius is not None and radius <= tolerance for radius in radii.values())
        assets[f"at_{tolerance:g}"] = "accept" if within else "retrain"
    shares = {row: sum(dates) / residual.mean for row, dates in residual.ledger.items()}
    return {
        "seeds": label | comparison(certificate, solution, error),
        "assets": label | assets,
        "ledger_shares": label | {"fenchel": residual.fenchel / residual.mean} | shares,
    }


def _restarts(study: StudyContext, states: int, paths: int) -> Row:
    config = study.plan.paper
    frozen = study.trained(f"paper-{config.seed}", bundled(study.plan.name), config)
    row: Row = {"states": states, "paths": paths}
    for method in ("basic", "hybrid"):
        # Only the radius is wanted: the cheaper face test will do, and so will a rough y.
        cheap: Row = {"faces": "compensated", "state_calibration_paths": 64}
        radius = study.certify(
            frozen, config, states=states, state_paths=paths, radius=method, **cheap
        ).radius
        row |= {
            f"{method}_radius": radius.covariance,
            f"{method}_effective_states": radius.weight_effective_states,
        }
    return row


def _grid(study: StudyContext, key: str) -> Row:
    config, grid = study.plan.paper, tuple(study.sizes[key])
    frozen = study.trained(f"paper-{config.seed}", bundled(study.plan.name), config)
    states = study.certify(frozen, config, relaxations=grid, paths=256).states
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
