"""``samegrid verify --all-checkpoints``: the certificate tightening as training goes on."""

from samegrid.files.storage import write_atomically
from samegrid.files.tables import text_table, write_table
from samegrid.jobs import ranks
from samegrid.model.market import Market
from samegrid.runs.folder import RunFolder, unused_path
from samegrid_workflows.headlines import HEADLINES, headlines
from samegrid_workflows.setup.config import Config
from verify.snapshots import certify_snapshots


def audit_checkpoints(
    source: RunFolder, target: RunFolder, config: Config, market: Market | None
) -> None:
    certificates = certify_snapshots(
        source, config.seeded_verify, market, config.trainer.accelerator
    )
    header = ["checkpoint", *HEADLINES]
    rows = [[name, *headlines(certificate)] for name, certificate in certificates.items()]

    def publish() -> None:
        folder = unused_path(target.root / "audits" / "checkpoints")
        for name, certificate in certificates.items():
            write_atomically(folder / f"{name}.json", certificate.to_json())
        write_table(folder / "summary.csv", header, rows)
        print(text_table(header, rows), end="\n\n")

    ranks.on_first(publish)
