"""Running a stress test: draws are shared among ranks, saved as they finish, and published."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning_modules.retraining import retrain
from samegrid.files import arguments
from samegrid.files.settings import build
from samegrid.jobs import ranks
from samegrid.runs.defaults import merged
from samegrid.runs.frozen import FrozenRun, as_run
from samegrid_workflows.result import JobResult
from samegrid_workflows.setup.config import Config
from samegrid_workflows.setup.tracked import tracked
from samegrid_workflows.setup.workload import Workload
from samegrid_workflows.stress_test.publishing import claimed_folder, publish, run_title
from samegrid_workflows.stress_test.request import MOST_PATHS, check_request, typical_draw
from verify.estimation.conclusions import conclude, provenance
from verify.estimation.draws import StressTest
from verify.estimation.result import Draw, StressResult
from verify.estimation.saved_draws import SavedDraws
from verify.estimation.summary import summary
from verify.notebook.display import preformatted
from verify.policies.files import PolicyFile
from verify.policies.forms import as_policy
from verify.settings import Settings, verifying_part


@dataclass(frozen=True, repr=False, kw_only=True)
class StressOutcome(StressResult, JobResult):
    """The fields of ``stress.json``, and the files that were written."""

    title: str
    written: tuple[Path, ...] = ()  # stress.json, then the reports that now show it

    def summary(self) -> str:
        return summary(self, self.title)

    def __repr__(self) -> str:
        text = self.summary()
        return "\n".join([text, *(f"warning: {one}" for one in self.warnings if one not in text)])

    def _repr_html_(self) -> str:
        return preformatted(repr(self))


def stress(
    run: FrozenRun | str | Path,
    policy: Any = None,
    draws: int = 64,
    folder: str | Path | None = None,
    *,
    years: float | None = None,
    rebalance: str | None = None,
    project: bool = False,
    spending: Any = None,
    settings: Settings | dict[str, Any] | None = None,
    accelerator: str = "auto",
) -> StressOutcome:
    """What a policy loses in markets that the estimates cannot rule out, as ``samegrid stress``.

    Args:
        run: A run, or its folder.
        policy: The run's own by default, or anything that ``verify.certify`` takes.
        draws: The number of plausible markets.
        folder: Where to write ``stress.json`` and resume from; by default nothing is written.
            The run's own folder also brings its reports up to date.
        years: A what-if: as if the market were estimated from so many years of monthly data.
        rebalance, project, spending, settings, accelerator: As for ``verify.certify``.

    >>> import lightning_modules, samegrid
    >>> run = lightning_modules.train(samegrid.load_problem("merton"))
    >>> result = stress(run, draws=1, years=30, settings={"paths": 512})
    >>> result.loss_bp_per_year.median.upper > 0, sorted(result.baselines)
    (True, ['equal', 'fixed_mix', 'myopic'])
    """
    out = None if folder is None else arguments.path(folder, "folder")
    run = as_run(run)
    estimation = check_request(run.problem.document(), draws, years, run_title(run))
    stored = verifying_part(run.config)
    values = {
        "seed": stored["seed"],
        "verify": merged(stored["verify"] | {"paths": MOST_PATHS}, settings),
        "trainer": {"accelerator": arguments.accelerator(accelerator)},
        "wandb": {"mode": "off"},
    }
    config = build(Config, values, "")
    audited = as_policy(
        policy, run.problem, rebalance, spending=spending, trained=run.policy, project=project
    )
    with ExitStack() as held:
        return run_stress(run, audited, estimation, int(draws), config, out, held)


def run_stress(
    run: FrozenRun,
    policy: PolicyFile | None,
    estimation: dict[str, Any],
    count: int,
    config: Config,
    out: Path | None,
    held: ExitStack,
) -> StressOutcome:
    """``held`` gets the folder's lock and the W&B run, so the caller can print before they end."""
    accelerator = config.trainer.accelerator
    test = StressTest(run, policy, estimation, config.seeded_verify, retrain, accelerator)
    test.check_policy()
    if (target := held.enter_context(claimed_folder(run, policy, out))) is None:
        result = conclude(test, _draws(test, count, config, None))
        return StressOutcome(**vars(result), title=run_title(run))
    saved = SavedDraws(target.root, provenance(test))
    # A user's policy may be refused, and then nothing is to be written.
    tracking = tracked(config, target, "stress", run.problem.document())
    early = held.enter_context(tracking) if policy is None else None
    result = conclude(test, _draws(test, count, config, saved))
    tracker = early or held.enter_context(tracking)
    written = ranks.on_first(lambda: publish(test, result, saved, tracker))
    return StressOutcome(**vars(result), title=run_title(run), written=written)


def _draws(test: StressTest, count: int, config: Config, saved: SavedDraws | None) -> list[Draw]:
    draws = ranks.on_first(saved.read) if saved else {}
    missing = [index for index in range(count) if index not in draws]

    def draw(index: int) -> Draw:
        return saved.save(test.draw(index)) if saved else test.draw(index)

    typical = typical_draw(config, test.fitted.life is not None)
    workload = Workload.of(test.run.problem.document(), typical, len(missing))
    with workload.forecast():
        draws |= {draw.index: draw for draw in ranks.shared_map(draw, missing, "markets")}
    return [draws[index] for index in range(count)]
