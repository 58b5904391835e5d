"""The solved five-asset benchmark: checkpoints, estimators, radii, exclusions and replication."""

import math
from functools import partial
from pathlib import Path

import numpy as np

from samegrid.reference import solve
from samegrid.reference.diagnostics import mean_slack, recovered_dual_value
from samegrid.runs.folder import RunFolder
from samegrid.runs.frozen import FrozenRun, load_pair
from samegrid_workflows.studies.context import Row, StudyContext, bundled
from samegrid_workflows.studies.truth import comparison, holds, policy_error


def run(study: StudyContext) -> bool:
    study.trained("paper", bundled("merton"), study.plan.paper)
    folder = RunFolder(study.run_folder("paper"))
    snapshots = folder.snapshots("policy")
    results = [
        study.kept(path.stem, partial(_checkpoint, study, folder, path))
        for path in study.each("checkpoints", snapshots)
    ]
    study.table("checkpoints", [result["checkpoint"] for result in results])
    study.table("estimators", [result["estimators"] for result in results])
    study.table("coordinates", results[-1]["coordinates"])
    study.table("exclusions", results[-1]["exclusions"])
    steps = [result["checkpoint"]["step"] for result in results]
    with study.figure(
        "estimators", yscale="log", xlabel="checkpoint", ylabel="standard error"
    ) as axes:
        for name in ("separate", "common", "compensated"):
            axes.plot(
                steps, [result["estimators"][f"{name}_se"] for result in results], "o-", label=name
            )
    study.radii_figure(
        [result["checkpoint"] | {"market": "merton"} for result in results], "market"
    )

    last = list(zip(snapshots, results, strict=True))[-3:]
    jobs = [(*pair, paths) for pair in last for paths in study.sizes["replication_paths"]]
    rows = [_replicate(study, folder, *job) for job in study.each("replications", jobs)]
    study.table("replication", rows)
    slopes = []
    with study.figure(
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
    study.table("scaling", slopes)
    study.table("default_method", [study.kept("default", partial(_default, study))])
    return True


def _snapshot(folder: RunFolder, path: Path) -> FrozenRun:
    return load_pair(folder.frozen("dual"), path)


def _checkpoint(study: StudyContext, folder: RunFolder, path: Path) -> Row:
    frozen, step = _snapshot(folder, path), int(path.stem.rpartition("-")[2])
    problem, certificate = frozen.problem, study.certify(frozen, study.plan.paper)
    solution = solve(problem)
    error = policy_error(solution, frozen, study.sizes["reference_paths"])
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


def _replicate(study: StudyContext, folder: RunFolder, path: Path, truth: Row, paths: int) -> Row:
    frozen, config = _snapshot(folder, path), study.plan.paper

    def once(seed: int) -> Row:
        certificate = study.certify(frozen, config, seed=seed, paths=paths)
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
    seeds = range(first, first + study.sizes["replications"])
    runs = [study.kept(f"{path.stem}-{seed}", partial(once, seed)) for seed in seeds]
    return {
        "step": truth["checkpoint"]["step"],
        "paths": paths,
        "replications": len(runs),
        **{key: sum(entry[key] for entry in runs) for key in ("gap_covered", "radii_covered")},
        "compensated_se": math.fsum(entry["compensated_se"] for entry in runs) / len(runs),
    }


def _default(study: StudyContext) -> Row:
    frozen = study.trained("default", bundled("merton"), study.plan.default)
    certificate = study.certify(frozen, study.plan.default, states=0)
    return {
        "residual_upper": certificate.residual.upper,
        "widest_radius": max(radius or 0 for radius in certificate.radius.assets.values()),
        "exclusions": " ".join(certificate.exclusions),
    }
