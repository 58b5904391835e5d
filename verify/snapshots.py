"""A certificate for each snapshot that training saved."""

from dataclasses import replace

from samegrid.errors import InputError
from samegrid.kinds.frictionless.hedge import HedgeDual, HedgePolicy
from samegrid.model.market import Market
from samegrid.runs.folder import RunFolder
from samegrid.runs.frozen import FrozenRun, load_pair
from verify.audit import certify_frozen
from verify.certificate import CertificateRecord
from verify.settings import Settings, Tolerance


def certify_snapshots(
    folder: RunFolder, settings: Settings, market: Market | None = None, accelerator: str = "auto"
) -> dict[str, CertificateRecord]:
    """Whole-horizon statements only. Each holds on its own; picking the best of them does not.

    A hedge dual is audited with its own companion, and any other snapshot with the final partner.
    """
    settings = replace(settings, states=0, radius="conditional")
    pairs = [(path, folder.frozen("policy"), path) for path in folder.snapshots("dual")]
    pairs += [(folder.frozen("dual"), path, path) for path in folder.snapshots("policy")]
    if not pairs:
        raise InputError(f"{folder.root} has no snapshots in checkpoints/history.")
    certificates = {}
    for dual_path, policy_path, snapshot in pairs:
        run = load_pair(dual_path, policy_path, market)
        if snapshot == dual_path and isinstance(run.dual, HedgeDual):
            run = FrozenRun(run.dual, HedgePolicy.companion_of(run.dual))
        certificates[snapshot.stem] = certify_frozen(run, None, settings, Tolerance(), accelerator)
    return certificates
