"""``python -m benchmarks.tightness [PROBLEM...]``: default runs beside the exact answer."""

import sys
import tempfile
from pathlib import Path

from benchmarks.harness import Harness
from conf import bundled_problems
from samegrid import load_problem
from samegrid.reference import solve
from samegrid.runs.frozen import load_run
from samegrid_workflows.studies.truth import comparison, optimum_holds, policy_error
from verify.certificate import CertificateRecord
from verify.outward import upward


def row(harness: Harness, name: str) -> list[str]:
    folder, cost = harness.run(name)
    certificate, run = CertificateRecord.read(folder / "certificate.json"), load_run(folder)
    value = certificate.optimal_certainty_equivalent
    bounds = (
        certificate.residual.upper,
        certificate.loss_bp_per_year.upper,
        certificate.radius.covariance,
    )
    width = None if value.lower is None or value.upper is None else value.upper - value.lower
    cells = [
        f"`{name}`",
        *("withheld" if bound is None else upward(bound) for bound in (*bounds, width)),
    ]
    truths = ["", "", "", "no reference"]
    if len(run.problem.market.predictors) <= 2:
        solution = solve(run.problem)
        found = comparison(certificate, solution, policy_error(solution, run, 0))
        false = found["false"] + optimum_holds(certificate, solution).count(False)
        false += (
            found["true_loss"] > found["residual_upper"] or found["error"] > found["radius"] + 1e-12
        )
        shares = [
            f"{found[f'found_{kind}']}/{found[f'truly_{kind}']}" for kind in ("binding", "slack")
        ]
        truths = [f"{found['true_loss']:.0e}", *shares, str(false)]
    return [*cells, *truths, f"{cost.seconds:.0f} s, {cost.megabytes:.0f} MB"]


def main() -> None:
    header = "problem | residual | loss, bp a year | covariance radius | value bracket's width"
    print(f"| {header} | true loss | binding | slack | false | run |\n{'|---' * 10}|")
    with tempfile.TemporaryDirectory() as scratch:
        harness = Harness(Path(scratch))
        bundled = {name: load_problem(name) for name in bundled_problems()}
        frictionless = [name for name, own in bundled.items() if not (own.costs or own.life)]
        for name in sys.argv[1:] or frictionless:
            print(f"| {' | '.join(row(harness, name))} |", flush=True)


main()
