"""A certificate's figures as DataFrames, unrounded. What is withheld or not audited is NaN."""

from collections import Counter
from dataclasses import astuple
from typing import get_args

import pandas as pd

from samegrid.files import entries
from verify.certificate import Baseline, CertificateRecord, FaceVerdict, StateStatement


def weights(certificate: CertificateRecord, index: int) -> pd.DataFrame:
    state, assets = _state(certificate, index), list(certificate.start_weights)
    intervals = state.optimal_weights if state else {asset: [None, None] for asset in assets}
    columns = {
        "policy": [None if index else certificate.start_weights[asset] for asset in assets],
        "optimal_lower": [intervals[asset][0] for asset in assets],
        "optimal_upper": [intervals[asset][1] for asset in assets],
        "radius": [certificate.radius.assets.get(asset) for asset in assets],
    }
    return pd.DataFrame(columns, pd.Index(assets, name="asset"), dtype=float)


def limits(certificate: CertificateRecord, index: int) -> pd.DataFrame:
    state, verdicts = _state(certificate, index), get_args(FaceVerdict)
    rows = []
    for name in state.faces if state else certificate.residual.ledger:
        counts = Counter(audited.faces[name].verdict for audited in certificate.states)
        face = state.faces[name] if state else None
        found = (face.verdict, face.multiplier_lower) if face else ("unresolved", None)
        rows.append((name, *found, *(counts[verdict] for verdict in verdicts)))
    table = pd.DataFrame(rows, columns=["limit", "verdict", "multiplier_lower", *verdicts])
    return table.set_index("limit").astype({"multiplier_lower": float})


def ledger(certificate: CertificateRecord) -> pd.DataFrame:
    residual, about = certificate.residual, certificate.provenance
    trades = [(f"{asset}.trades", row) for asset, row in (residual.trades or {}).items()]
    rows = [*residual.ledger.items(), *trades, *(residual.causes or {}).items()]
    age, step_length = about.get("age"), about["horizon"] / about["steps"]
    dates = [(age or 0) + step * step_length for step in range(about["steps"])]
    names = pd.Index([name for name, _ in rows], name="cause" if residual.causes else "limit")
    columns = pd.Index(dates, name="time" if age is None else "age")
    return pd.DataFrame([row for _, row in rows], names, columns, dtype=float)


def audited_states(certificate: CertificateRecord) -> pd.DataFrame:
    names = ["step", *certificate.provenance["predictors"]]
    rows = [(state.step, *state.predictors) for state in certificate.states]
    return pd.DataFrame(rows, columns=names).rename_axis("state")


def losses(certificate: CertificateRecord) -> pd.DataFrame:
    policies: dict[str, CertificateRecord | Baseline] = {"audited": certificate}
    policies |= certificate.baselines
    rows = [
        (name, *astuple(own.loss_percent or own.loss_bp_per_year)) for name, own in policies.items()
    ]
    table = pd.DataFrame(rows, columns=["policy", "lower", "upper"])
    unit = "bp a year" if certificate.loss_percent is None else "percent"
    return table.set_index("policy").astype(float).rename_axis(columns=unit)


def _state(certificate: CertificateRecord, index: int) -> StateStatement | None:
    index = entries.whole_number(index, "state", 0, max(0, len(certificate.states) - 1))
    return certificate.states[index] if certificate.states else None
