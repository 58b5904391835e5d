"""Policies in every form, and a certificate as text, tables and HTML."""

import html
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import torch
from markets import bundled

import samegrid
import verify
from lightning_modules import train
from samegrid import InputError, Problem

ODD = "<b>$R&D$</b>"
QUICK = {"paths": 1024, "calibration_paths": 256, "states": 0, "baseline_paths": 0}


@pytest.fixture(scope="module")
def run():
    document = bundled("two_asset", steps=4).document()
    document["market"] = document["market"] | {"assets": ["first", ODD]}
    problem = Problem.from_document(document | {"constraints": {"min_weight": 0, "max_total": 1}})
    return train(problem, recipe={"dual": {"steps": 20}, "policy": {"steps": 0}}, seed=3)


@pytest.fixture(scope="module")
def certificate(run):
    settings = {"paths": 2048, "states": 3, "baseline_paths": 256}
    return verify.certify(run, {"first": 0.3, ODD: 0.1}, settings=settings)


def residual(run, policy):
    return verify.certify(run, policy, settings=QUICK).residual.mean


def test_every_form_of_a_mix_is_the_same_policy(run, tmp_path):
    mix = pd.Series({ODD: 0.1, "first": 0.3})
    mix.iloc[::-1].to_frame().T.to_csv(tmp_path / "mix.csv", index=False)
    expected = residual(run, lambda time, *_: time.new_tensor([0.3, 0.1]).repeat(len(time), 1))
    forms = mix, mix.to_dict(), mix.to_frame(), mix.to_frame().T, np.array([0.3, 0.1])
    for form in (*forms, tmp_path / "mix.csv"):
        assert residual(run, form) == expected


def test_a_glide_path_takes_its_times_from_the_index_or_a_column(run):
    def by_hand(time, wealth, predictors):
        return torch.where(time[:, None] < 0.5, *time.new_tensor([[0.3, 0.1], [0.2, 0.5]]))

    path = pd.DataFrame({ODD: [0.1, 0.5], "first": [0.3, 0.2]}, index=[0.0, 0.5])
    assert residual(run, path) == residual(run, by_hand)
    assert residual(run, path.rename_axis("time").reset_index()) == residual(run, by_hand)
    left = path.rename(lambda time: run.problem.horizon - time).rename_axis("years to retirement")
    assert residual(run, left) == residual(run, by_hand)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ({"frist": 0.3, ODD: 0.1}, "Did you mean 'first'"),
        ({"first": 0.3}, "with 0 if it is not held"),
        ({"first": 60, ODD: 40}, "percentage"),
        ({"first": 0.9, ODD: 0.9}, "total.max"),
        ({"first": float("nan"), ODD: 0.1}, "not a number"),
        ([0.3, 0.1, 0.1], "each of the 2 assets"),
        (pd.DataFrame({"first": [0.3, 0.2], ODD: 0.1}), "no time column"),
        (pd.DataFrame({"first": 0.3, ODD: 0.1}, pd.date_range("2030", periods=2)), "years from"),
    ],
)
def test_a_bad_policy_is_named(run, policy, message):
    with pytest.raises(InputError, match=message):
        residual(run, policy)


def test_a_run_in_memory_and_its_folder_get_one_certificate(run, tmp_path):
    direct = verify.certify(run, settings=QUICK)
    assert direct == verify.certify(run.save(tmp_path).folder, settings=QUICK)
    assert direct.provenance["seed"] == 3
    assert residual(run, run) == pytest.approx(direct.residual.mean, rel=1e-9)
    assert direct.weights()["optimal_lower"].isna().all()
    assert set(direct.limits()["verdict"]) == {"unresolved"}


def test_the_tables_hold_the_certificates_figures(certificate):
    weights, limits, later = certificate.weights(), certificate.limits(), certificate.states[2]
    assert weights["policy"].to_dict() == {"first": 0.3, ODD: 0.1}
    bounds = certificate.weights(2)[["optimal_lower", "optimal_upper"]]
    assert bounds.T.to_dict("list") == later.optimal_weights
    assert certificate.audited_states().loc[2].tolist() == [later.step, *later.predictors]
    assert limits.loc["total.max", "verdict"] == certificate.states[0].faces["total.max"].verdict
    assert (limits[["binding", "slack", "unresolved", "fixed"]].sum(axis=1) == 3).all()
    total = certificate.ledger().to_numpy().sum() + certificate.residual.fenchel
    assert total == pytest.approx(certificate.residual.mean)
    assert certificate.losses().loc["audited", "upper"] == certificate.loss_bp_per_year.upper


def test_it_shows_briefly_and_names_stay_text(certificate):
    assert str(certificate) == repr(certificate) and len(str(certificate)) < 3000
    assert "30.00%" in str(certificate)
    page = certificate._repr_html_()
    assert "<b>" not in page and html.escape(ODD) in page
    framed = certificate.plot("policy")._repr_html_()
    inner = html.unescape(re.search(r'srcdoc="([^"]*)"></iframe>$', framed)[1])
    assert "<svg" in inner and inner.count("<section") == 1 and ODD not in inner
    with pytest.raises(InputError, match="Did you mean 'ledger'"):
        certificate.plot("leger")


def test_the_report_survives_pickling_and_is_drawn_again_from_the_run(run, certificate, tmp_path):
    assert pickle.loads(pickle.dumps(certificate)).report() == certificate.report()
    saved = run.save(tmp_path / "run")
    own = verify.certify(saved, settings=QUICK)
    own.save(saved.folder / "certificate.json")
    verify.Certificate.read(saved.folder / "certificate.json").save_report(tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text("utf-8") == own.report().html

    certificate.save(tmp_path / "mix.json")
    stray = verify.Certificate.read(tmp_path / "mix.json")
    assert "does not hold the policy" in stray.report(run).html
    with pytest.raises(InputError, match="run="):
        stray.report()
    with pytest.raises(InputError, match="another run"):
        stray.report(train(bundled("merton")))


def test_a_loaded_policy_aligns_a_frame_by_name():
    problem = bundled("three_predictors", steps=2)
    policy = samegrid.load_policy(
        train(problem, recipe={"dual": {"steps": 0}, "policy": {"steps": 0}})
    )
    frame = pd.DataFrame([[0.3, -0.2, 0.1]], columns=list(problem.market.predictors))
    assert torch.equal(policy([0], [1], frame.iloc[:, ::-1]), policy([0], [1], frame.to_numpy()))
    with pytest.raises(InputError, match="must have the columns"):
        policy([0], [1], frame.add_suffix("?"))


def test_a_certificate_opens_however_it_was_encoded_but_not_with_bad_values(certificate, tmp_path):
    path = tmp_path / "certificate.json"
    path.write_text(certificate.to_json(), "utf-16")
    assert verify.Certificate.read(path) == certificate
    for old, new in (('"verdict": null', '"verdict": "fine"'), (": 0.95,", ': "n/a",')):
        path.write_text(certificate.to_json().replace(old, new, 1), "utf-8")
        with pytest.raises(InputError, match="damaged"):
            verify.Certificate.read(path)


def test_with_costs_the_ledger_has_the_trades_and_a_mix_takes_a_rule():
    recipe = {"dual": {"steps": 0}, "selection_paths": 64}
    run = train(bundled("one_asset_costs", steps=3), recipe=recipe)
    always, never = (
        verify.certify(run, [0.3], settings=QUICK, rebalance=rule) for rule in (None, "never")
    )
    assert never.turnover_per_year < always.turnover_per_year
    total = never.ledger().to_numpy().sum() + never.residual.fenchel
    assert total == pytest.approx(never.residual.mean)
    assert never.ledger().index[-1].endswith(".trades") and "<svg" in never.report().html
