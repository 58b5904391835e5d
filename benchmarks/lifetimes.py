"""``python -m benchmarks.lifetimes [PROBLEM...]``: default runs beside the dynamic program."""

import sys
import tempfile
from pathlib import Path

from benchmarks.harness import Harness
from conf import bundled_problems
from samegrid import load_problem
from samegrid.reference import solve
from samegrid.reference.cash_flows.solution import LifeSolution
from verify.certificate import CertificateRecord
from verify.outward import upward


def row(harness: Harness, name: str) -> list[str]:
    folder, cost = harness.run(name)
    certificate, problem = CertificateRecord.read(folder / "certificate.json"), load_problem(name)
    loss, optimum = certificate.loss_percent, certificate.optimal_certainty_equivalent
    exact: list[float | None] = []
    if len(problem.market.assets) == 1 and not problem.market.predictors:
        solution = solve(problem)
        assert isinstance(solution, LifeSolution)
        exact = [solution.certainty_equivalent, solution.start_spending]
    return [
        f"`{name}`",
        "withheld" if loss is None or loss.upper is None else upward(loss.upper),
        _money([optimum.lower, optimum.upper]),
        _money(exact[:1]),
        _money(certificate.optimal_spending or []),
        _money(exact[1:] if certificate.optimal_spending else []),
        f"{cost.seconds:.0f} s, {cost.megabytes:.0f} MB",
    ]


def _money(ends: list[float | None]) -> str:
    return " to ".join("withheld" if end is None else f"{end:,.1f}" for end in ends)


def main() -> None:
    header = "problem | loss at most, % | optimal certainty equivalent | exact"
    print(f"| {header} | optimal spending today | exact | run |\n{'|---' * 7}|")
    lives = [name for name in bundled_problems() if load_problem(name).life]
    with tempfile.TemporaryDirectory() as scratch:
        harness = Harness(Path(scratch))
        for name in sys.argv[1:] or lives:
            print(f"| {' | '.join(row(harness, name))} |", flush=True)


if __name__ == "__main__":
    main()
