"""What a limit on a norm costs: ``python -m benchmarks.limits [tracking] [gross]``."""

import json
import os
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import Harness
from conf import bundled_problems
from samegrid.model.problem import load_problem

CASES = {
    "tracking": ("us_industries", {"benchmark": 0.1, "max_tracking_error": 0.03}),
    "gross": ("fifty_assets", {"min_weight": None, "min_total": 1, "max_gross": 1.6}),
}


def measured(harness: Harness, problem: str) -> tuple[float, float]:
    """The processor seconds of a default run, and its bound on the loss."""
    before = sum(os.times()[2:4])
    folder, _ = harness.run(problem)
    certificate = json.loads((folder / "certificate.json").read_text())
    return sum(os.times()[2:4]) - before, certificate["loss_bp_per_year"]["upper"]


def main() -> None:
    print("| case | loss, bp a year | CPU seconds | without the limit | ratio |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        harness = Harness(Path(scratch))
        for name in sys.argv[1:] or CASES:
            base, limits = CASES[name]
            document, path = load_problem(bundled_problems()[base]).document(), Path(scratch, name)
            document["constraints"] = document["constraints"] | limits
            path = path.with_suffix(".yaml")
            path.write_text(json.dumps(document))
            (seconds, loss), (plain, _) = measured(harness, str(path)), measured(harness, base)
            figures = f"{loss:.3g} | {seconds:.0f} | {plain:.0f} | {seconds / plain:.1f}"
            print(f"| `{base}`, {name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
