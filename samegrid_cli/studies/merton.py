"""The solved five-asset benchmark: checkpoints, estimators, radii, exclusions and replication."""

import math
from functools import partial
from pathlib import Path

import numpy as np

from samegrid.reference import solve
from samegrid.reference.diagnostics import mean_slack, recovered_dual_value
from samegrid.runs.folder import RunFolder
from samegrid.runs.frozen import FrozenRun, load_pair
from samegrid_cli.studies.truth import comparison, holds, policy_error
from samegrid_cli.studies.workbench import Row, Workbench, bundled


def run(bench: Workbench) -> bool:
    bench.trained("paper", bundled("merton"), bench.plan.paper)
    folder = RunFolder(bench.run_folder("paper"))
    snapshots = folder.snapshots("policy")
    results = [
        bench.kept(path.stem, partial(_checkpoint, bench, folder, path))
        for path in bench.each("checkpoints", snapshots)
    ]
    bench.table("checkpoints", [result["checkpoint"] for result in results])
    bench.table("estimators", [result["estimators"] for result in results])
    bench.table("coordinates", results[-1]["coordinates"])
    bench.table("exclusions", results[-1]["exclusions"])
    steps = [result["checkpoint"]["step"] for result in results]
    with bench.figure(
        "estimators", yscale="log", xlabel="checkpoint", ylabel="standard error"
    ) as axes:
        for name in ("separate", "common", "compensated"):
            axes.plot(
                steps, [result["estimators"][f"{name}_se"] for result in results], "o-", label=name
            )
    bench.radii_figure(
        [result["checkpoint"] | {"market": "merton"} for result in results], "market"
    )

    last = list(zip(snapshots, results, strict=True))[-3:]
    jobs = [(*pair, paths) for pair in last for paths in bench.sizes["replication_paths"]]
    rows = [_replicate(bench, folder, *job) for job in bench.each("replications", jobs)]
    bench.table("replication", rows)
    slopes = []
    with bench.figure(
        "scaling", xscale="log", yscale="log", xlabel="paths", ylabel="standard error"
    ) as axes:
        for step in steps[-3:]:
            paths, errors = zip(
                *((r["paths"], r["compensated_se"]) for r in rows if r["step"] == step), strict=True
            )
            axes.plot(paths, errors, "o-", label=f"checkpoint {step}")
            if len(paths) > 1:
                slopes.append(
                    {"step": step, "slope": float(np.polyfit(np.log(paths), np.log(errors), 1)[0])}
                )
    bench.table("scaling", slopes)
    bench.table("default_method", [bench.kept("default", partial(_default, bench))])
    return True


def _snapshot(folder: RunFolder, path: Path) -> FrozenRun:
    return load_pair(folder.frozen("dual"), path)


def _checkpoint(bench: Workbench, folder: RunFolder, path: Path) -> Row:
    frozen, step = _snapshot(folder, path), int(path.stem.rpartition("-")[2])
    problem, certificate = frozen.problem, bench.certify(frozen, bench.plan.paper)
    solution = solve(problem)
    error = policy_error(solution, frozen, bench.sizes["reference_paths"])
    residual, radius = certificate.residual, certificate.radius
    slack = dict(
        zip(
            problem.constraints.names,
            mean_slack(problem, frozen.policy, solution.certainty_equivalent),
            strict=True,
        )
    )
    multipliers = dict(
        zip(problem.constraints.names, solution.multipliers(0, [[]])[0].tolist(), strict=True)
    )
    return {
        "checkpoint": {
            "step": step,
            "policy_ce": error.certainty_equivalent,
            "optimal_ce": solution.certainty_equivalent,
            "recovered_dual_ce": recovered_dual_value(
                problem, list(certificate.start_weights.values())
            ),
            **comparison(certificate, solution, error),
        },
        "estimators": {
            "step": step,
            "compensated": residual.mean,
            "compensated_se": residual.standard_error,
            "common": residual.common_random_numbers.mean,
            "common_se": residual.common_random_numbers.standard_error,
            "separate": residual.separate.mean,
            "separate_se": residual.separate.standard_error,
            "path_gain": residual.path_gain,
        },
        "coordinates": [
            {"asset": asset, "optimal": optimal, "error": distance, "radius": radius.assets[asset]}
            for asset, optimal, distance in zip(
                radius.assets,
                solution.weights(0, [[]])[0].tolist(),
                error.asset_distances.tolist(),
                strict=True,
            )
        ],
        "exclusions": [
            {
                "row": row,
                "multiplier": multipliers[row],
                "multiplier_lower": bound.multiplier_lower,
                "leakage": slack[row],
                "leakage_upper": bound.leakage_upper,
            }
            for row, bound in certificate.exclusions.items()
        ],
    }


def _replicate(bench: Workbench, folder: RunFolder, path: Path, truth: Row, paths: int) -> Row:
    frozen, config = _snapshot(folder, path), bench.plan.paper

    def once(seed: int) -> Row:
        certificate = bench.certify(frozen, config, seed=seed, paths=paths)
        radii = [
            holds(certificate.radius.assets[row["asset"]], row["error"], "upper")
            for row in truth["coordinates"]
        ]
        return {
            "gap_covered": bool(
                holds(certificate.residual.upper, truth["checkpoint"]["true_loss"], "upper")
            ),
            "radii_covered": all(radii),
            "compensated_se": certificate.residual.standard_error,
        }

    # Each cell has its own seeds, so that the cells are independent.
    first = config.seed + (truth["checkpoint"]["step"] * 10**7 + paths) * 10**4
    seeds = range(first, first + bench.sizes["replications"])
    runs = [bench.kept(f"{path.stem}-{seed}", partial(once, seed)) for seed in seeds]
    return {
        "step": truth["checkpoint"]["step"],
        "paths": paths,
        "replications": len(runs),
        **{key: sum(entry[key] for entry in runs) for key in ("gap_covered", "radii_covered")},
        "compensated_se": math.fsum(entry["compensated_se"] for entry in runs) / len(runs),
    }


def _default(bench: Workbench) -> Row:
    frozen = bench.trained("default", bundled("merton"), bench.plan.default)
    certificate = bench.certify(frozen, bench.plan.default, states=0)
    return {
        "residual_upper": certificate.residual.upper,
        "widest_radius": max(radius or 0 for radius in certificate.radius.assets.values()),
        "exclusions": " ".join(certificate.exclusions),
    }
