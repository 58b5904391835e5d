"""``samegrid verify`` for Python."""

from pathlib import Path
from typing import Any

from samegrid.files import arguments
from samegrid.files.settings import build
from samegrid.model.market import Market
from samegrid.runs.defaults import merged
from samegrid.runs.frozen import FrozenRun, as_run
from verify.audit import certify_frozen
from verify.notebook.certificate import Certificate, CertificateContext
from verify.policies.forms import as_policy
from verify.report.uncertainty import Uncertainty
from verify.settings import Settings, Tolerance, run_settings, verifying_part


def certify(
    folder: FrozenRun | str | Path,
    policy: Any = None,
    *,
    settings: Settings | dict[str, Any] | None = None,
    tolerance: Tolerance | dict[str, float] | None = None,
    rebalance: str | None = None,
    spending: Any = None,
    project: bool = False,
    market: Market | None = None,
    accelerator: str = "auto",
    title: str | None = None,
) -> Certificate:
    """Certify a run's trained policy, or ``policy``, against the run's dual. Nothing is written.

    Args:
        folder: A run, or its folder.
        policy: A fixed mix, as a dict or Series by name or as weights in order. A glide path, as a
            DataFrame with a column for each asset, and years as its index or ``time`` column. A
            function or ``nn.Module`` from ``time`` (N,), ``wealth`` (N,) and ``predictors`` (N, d)
            to weights (N, assets); with costs it may also take ``holdings`` (N, assets). Another
            run. Or any path that ``samegrid verify --policy`` takes.
        settings: The run's own by default. A dict changes only what it names.
        tolerance: What counts as good enough; likewise.
        rebalance: With costs, when to trade back to ``policy``: ``always``, ``never``,
            ``every=N`` or ``band=0.05``.
        spending: With cash flows, a rule such as ``fixed=4%``, or a function. Functions then ask by
            name for any of ``time``, ``wealth``, ``predictors``, ``income``, ``wage`` and
            ``last_spending``, and ``policy`` may return ``(spending, weights)``. Whichever of the
            two is not given is the trained policy's.
        project: Certify ``policy`` with ``samegrid.project`` as its last layer, and label it so.
        market: Needed only for a folder whose market was written in Python.
        accelerator: ``auto``, ``cpu`` or ``cuda``.
        title: Of the summary and the report; the folder's name by default.

    >>> import lightning_modules, samegrid
    >>> run = lightning_modules.train(samegrid.load_problem("merton"))
    >>> cash = dict.fromkeys(run.problem.market.assets, 0.0)
    >>> certify(run, cash, settings={"paths": 4096, "states": 1}, tolerance={"loss_bp": 5}).verdict
    'reject'
    """
    run = as_run(folder, market)
    settings, stored = run_settings(run.config, settings), verifying_part(run.config)
    tolerance = build(Tolerance, merged(stored["tolerance"], tolerance), "tolerance")
    accelerator = arguments.accelerator(accelerator)
    audited = as_policy(
        policy, run.problem, rebalance, spending=spending, trained=run.policy, project=project
    )
    certificate = certify_frozen(run, audited, settings, tolerance, accelerator)
    title = str(title or (run.folder.resolve().name if run.folder else "run"))
    uncertainty = Uncertainty.of(certificate, run.problem, run.folder)

    def draw() -> str:
        from verify.report.publishing import draw_report

        return draw_report(certificate, run, audited, run.curves, title, uncertainty)

    # Code, or the files that it reads, may have changed by the time that the report is asked for.
    may_change = audited is not None and any(
        part.endswith(("code", "external data")) for part in audited.digests
    )
    page = draw() if may_change else draw
    return Certificate.of(certificate, CertificateContext(title, uncertainty, page))
