"""The report, read as a browser reads it."""

import json
import math
import os
import re
import shutil
import subprocess
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import torch
from mixtures import TWO_REGIMES, problem_in, table
from pages import numbers, parsed

from samegrid.errors import InputError
from samegrid.model.problem import Problem
from samegrid.runs.frozen import load_run
from verify import Certificate
from verify.certificate import Baseline, Bracket, Face, Radius, StateStatement
from verify.own_ranges import with_own_ranges_noted
from verify.report import render_report
from verify.report.summary import summary

HOSTILE = [
    "<script>document.body.remove()</script>",
    '"><img src="/fetched">',
    "</title></svg><link rel=stylesheet href=/fetched>",
    "$x$ & 'y' &amp; {{ 7 * 7 }} %s",
    "日経平均株価" * 4,
    "W" * 200,
]


@pytest.fixture
def browse(tmp_path):
    """`browse(html)` gives Chromium's DOM and the paths that it asked the server for."""
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if browser is None:
        pytest.skip("Chromium is not on PATH")
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
        f"--user-data-dir={tmp_path}",
    ]

    def load(html):
        requests = []

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                requests.append(self.path)
                self.send_response(200)
                self.send_header("Content-Type", "text/html")
                self.end_headers()
                self.wfile.write(html.encode())

        with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
            threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
            command = [browser, *flags, "--dump-dom", f"http://127.0.0.1:{server.server_port}/"]
            try:
                done = subprocess.run(command, capture_output=True, timeout=120, check=True)
            finally:
                server.shutdown()
        return parsed(done.stdout.decode()), requests

    return load


@pytest.fixture(scope="module")
def certificate(tiny_run):
    return Certificate.read(tiny_run / "certificate.json")


def problem_of(assets=("a", "b"), predictors=("signal",), steps=4, capped=True):
    count = len(assets)
    signal = {
        "mean_reversion": 0.5,
        "volatility": 0.3,
        "correlation": [0.0] * count,
        "slope": [0.01] * count,
    }
    market = {
        "rate": 0.02,
        "assets": list(assets),
        "premium": [0.04] * count,
        "volatility": [0.2] * count,
        "predictors": [signal | {"name": name} for name in predictors],
    }
    constraints = {"min_weight": 0.0, "max_weight": 0.5} if capped else {}
    investor = {"horizon": 2.0, "steps": steps, "risk_aversion": 3.0}
    return Problem.from_document(investor | {"market": market, "constraints": constraints})


def restated(certificate, problem, charge=1e-4):
    """A certificate for `problem` whose rows bind where the predictors are negative."""
    assets, rows = problem.market.assets, problem.constraints.names
    states = [
        StateStatement(
            step=0,
            predictors=[value] * len(problem.market.predictors),
            optimal_weights={asset: [0.123456, 0.234511] for asset in assets},
            faces=dict.fromkeys(rows, Face("binding", 0.01299) if value <= 0 else Face("slack")),
            included=[],
            residual_upper=1e-8,
            continuation=Bracket(0.9, 1.0),
            withheld=None,
        )
        for value in (0.0, -1.0, -0.8, -0.6, 0.2, 0.4, 0.6, 1.0)
    ]
    ledger = {row: [charge] * problem.steps for row in rows}
    return replace(
        certificate,
        states=states,
        start_weights=dict.fromkeys(assets, 0.25),
        radius=Radius(0.01, dict.fromkeys(assets, 0.01201), "conditional"),
        residual=replace(certificate.residual, ledger=ledger, rounding_allowance=1e-13),
    )


def ramp(problem):
    """On its caps where the predictors sum to 0.5 or more, and never on its floors."""

    def policy(time, wealth, predictors):
        weight = (0.25 + 0.5 * predictors.sum(1, keepdim=True)).clamp(0.1, 0.5)
        return weight.expand(-1, len(problem.market.assets))

    return policy


def page_of(certificate, problem, policy=None, curves=None):
    return parsed(render_report(certificate, problem, policy or ramp(problem), curves, "title"))


def test_a_run_s_page_matches_its_certificate_in_chromium(tiny_run, certificate, browse):
    page, requests = browse((tiny_run / "report.html").read_text("utf-8"))
    assert requests == ["/"]
    assert page.select("section")[0] is page["#verdict"]
    loss = certificate.loss_bp_per_year.upper
    assert loss <= numbers(page["#loss"].text)[-1] <= max(1.1 * loss, 0.01)

    today, weights = certificate.states[0], page["#weights"].rows()
    assert list(weights) == list(certificate.start_weights)
    radii = page["#radius"].rows()
    for asset, (weight, _, optimal, _) in weights.items():
        assert numbers(weight)[0] == pytest.approx(100 * certificate.start_weights[asset], abs=0.01)
        low, high = (100 * end for end in today.optimal_weights[asset])
        assert (
            low - 0.01 <= numbers(optimal)[0] <= low <= high <= numbers(optimal)[-1] <= high + 0.01
        )
        assert 1 <= float(radii[asset][0]) / (100 * certificate.radius.assets[asset]) <= 1.1

    limits = page["#limits"].rows()
    for row in today.faces:
        binding = sum(state.faces[row].verdict == "binding" for state in certificate.states)
        assert (numbers(limits[row][-1])[0] if row in limits else 0) == binding
    assert len(page["#policy"].select("figure")) == len(today.predictors)
    assert len(page["#training"].select("figure")) == 4
    assert certificate.provenance["dual_sha256"] in page["#provenance"].text


def test_hostile_names_stay_text_in_chromium(certificate, browse):
    problem = problem_of(HOSTILE, [f"p{name}"[:200] for name in HOSTILE[:2]])
    hostile = replace(
        restated(certificate, problem),
        warnings=HOSTILE,
        advice=HOSTILE,
        provenance=dict(zip(HOSTILE, HOSTILE, strict=True)),
    )
    curves = {"dual": {"score_name": HOSTILE[1], "scores": [[0, 1.0], [1, 0.5]]}}
    html = render_report(hostile, problem, ramp(problem), curves, HOSTILE[2])
    # Without its content policy, so that escaping alone has to hold.
    html, removed = re.subn("<meta http-equiv=[^>]*>", "", html)
    page, requests = browse(html)
    assert (removed, requests) == (1, ["/"])
    assert not page.select("script") + page.select("img")
    links = [node.attributes.get(key) for node in page.walk() for key in ("src", "href")]
    assert set(links) == {None, "data:,"}
    assert page["h1"].text == HOSTILE[2]
    assert list(page["#weights"].rows()) == HOSTILE
    assert [item.text for item in page["#warnings"].select("li")] == HOSTILE
    for section in ("#policy", "#ledger"):
        titles = {title.text for title in page[section].select("title")}
        assert {f"{name}.max" for name in HOSTILE} <= titles
        assert max(len(label.text) for label in page[section].select("text")) <= 22


def test_the_same_inputs_give_the_same_bytes(tiny_run, certificate):
    run, curves = load_run(tiny_run), json.loads((tiny_run / "curves.json").read_text("utf-8"))
    first, second = (render_report(certificate, run.problem, run.policy, curves, "t") for _ in "12")
    assert first == second
    assert str(tiny_run.parent) not in first


def test_bounds_are_rounded_outward(certificate):
    problem = problem_of()
    rejected = replace(
        restated(certificate, problem),
        verdict="reject",
        tolerance={"loss_bp": 1.0, "radius": None},
        loss_bp_per_year=Bracket(12.399, 14.501),
        provenance=certificate.provenance | {"initial_wealth": 2e7},
    )
    page = page_of(rejected, problem)
    assert page[".stamp"].text == "Rejected"
    assert "12.3 to 14.6 basis points a year" in page["#loss"].text
    assert "24,700 to 29,100 a year on today's wealth of 20,000,000" in page["#verdict"].text
    assert page["#weights"].rows()["a"][2:] == ["12.34% to 23.46%", "≥ 1.5 points too high"]
    assert page["#radius"].rows()["a"] == ["1.3"]
    assert page["#limits"].rows()["a.max"][:3] == ["≤ 50%", "binds", "≥ 129"]


@pytest.mark.parametrize("missing", [None, math.nan, math.inf])
def test_withheld_figures_are_called_withheld(certificate, missing):
    problem, nothing = problem_of(), Bracket(missing, missing)
    full = restated(certificate, problem, charge=missing)
    today = replace(
        full.states[0],
        optimal_weights={asset: [missing, missing] for asset in "ab"},
        faces=dict.fromkeys(problem.constraints.names, Face("binding", missing)),
        withheld="a few paths carry the mean",
    )
    withheld = replace(
        full,
        loss_bp_per_year=nothing,
        optimal_certainty_equivalent=nothing,
        residual=replace(full.residual, mean=missing, upper=missing, fenchel=missing),
        radius=Radius(missing, dict.fromkeys("ab", missing), "conditional", "nothing bounds it"),
        start_weights={"a": missing, "b": 0.25},
        states=[today],
    )
    page = page_of(withheld, problem)
    assert "withheld" in page["#loss"].text
    assert page["#weights"].rows()["a"] == ["withheld", "", "withheld", "–"]
    assert "withheld: nothing bounds it" in page["#radius"].text
    assert "a few paths carry the mean" in page["#weights"].text
    assert page["#limits"].rows()["a.max"][2] == "withheld"
    assert "withheld" in page["#ledger"].text
    assert not re.search(r"\b(None|nan|inf)\b", page["main"].text)


def test_the_page_and_the_terminal_open_with_the_same_sizes(certificate):
    problem = problem_of()
    baselines = {
        "equal": Baseline(Bracket(30.0, None), {}),
        "myopic": Baseline(Bracket(0.5, 0.75), {}),
    }
    tiny = replace(
        restated(certificate, problem), loss_bp_per_year=Bracket(0.0, 6e-5), baselines=baselines
    )
    cards = page_of(tiny, problem)["#sizes"]
    figures = [figure.text for figure in cards.select(".figure")]
    beaten = "this policy beats the myopic rule"
    assert figures == ["under 0.01 bp a year", beaten, "not modelled", "unknown"]
    assert "by 0.499 to 0.75 bp a year in the model" in cards.text
    rules = page_of(tiny, problem)["#baselines"].rows()
    assert rules["equal weights"][1] == "beats it by at least 29.9 bp a year"
    assert "samegrid stress" in cards.text
    opening = " ".join(summary(tiny, "title").split("Optimum")[0].split())
    assert all(figure in opening for figure in figures)


def test_a_policy_that_trails_a_baseline_is_shown_to(certificate):
    behind = replace(
        certificate,
        loss_bp_per_year=Bracket(10.04, 12.01),
        baselines={"myopic": Baseline(Bracket(0.5, 0.75), {})},
    )
    assert "trails the myopic rule by 9.29 to 11.6 bp a year" in summary(behind, "title")


def test_the_inputs_have_standard_errors_and_limits_their_members(certificate):
    group = {"pair": {"weights": {"a": 1, "c": 1}, "max": 0.6}}
    document = problem_of("abc", predictors=()).document() | {"estimation": {"years": 25}}
    problem = Problem.from_document(document | {"constraints": {"min_weight": 0, "linear": group}})
    page = page_of(restated(certificate, problem), problem)
    assert page["#market"].rows()["a"][0] == "4.00% ± 4.00%"  # 20% over the root of 25 years
    assert "25 years" in page["#market"].text
    assert page["#mandate"].rows() == {
        "Each weight": ["≥ 0%", "all 3 assets"],
        "pair": ["≤ 60%", "a, c"],
    }


def test_shading_follows_the_policy_and_dots_follow_the_certificate(certificate):
    problem = problem_of()
    page = page_of(restated(certificate, problem), problem)
    lanes = {lane["title"].text: lane for lane in page.select(".lane")}
    left, width = (float(lanes["a.max"][".blank"].attributes[key]) for key in ("x", "width"))

    def predictor(position):
        return 2 * (float(position) - left) / width - 1

    (shaded,) = lanes["a.max"].select(".on-limit")
    assert predictor(shaded.attributes["x"]) == pytest.approx(0.5, abs=0.02)
    assert not lanes["a.min"].select(".on-limit")
    dots = re.findall(r"M([\d.]+)", lanes["a.max"][".certified"].attributes["d"])
    assert list(map(predictor, dots)) == pytest.approx([-1.0, -0.8, -0.6, 0.0], abs=1e-3)


def test_the_policy_is_asked_on_the_grid_and_may_refuse(certificate):
    problem, calls = replace(problem_of(predictors=("x", "y"), steps=5), initial_wealth=7.0), []

    def policy(time, wealth, predictors):
        calls.append((set(time.tolist()), set(wealth.tolist()), predictors.dtype))
        if predictors[:, 1].any():
            raise InputError("it breaks a.max.")
        return ramp(problem)(time, wealth, predictors)

    section = page_of(restated(certificate, problem), problem, policy)["#policy"]
    assert calls[-2:] == [({0.0}, {7.0}, torch.float64)] * 2
    assert [figure["bdi"].text for figure in section.select("figure")] == ["x"]
    assert re.search("against y is left out.*it breaks a.max", section.text)


@pytest.mark.parametrize("charge", [0.0, 1e-16, -1e-16])
def test_a_ledger_of_rounding_size_is_not_painted(certificate, charge):
    problem = problem_of()
    section = page_of(restated(certificate, problem, charge), problem)["#ledger"]
    assert "rounding size" in section.text
    assert not section.select("svg")


def test_the_heat_map_puts_a_charge_at_its_row_and_date(certificate):
    problem = problem_of()
    charged = restated(certificate, problem, charge=0.0)
    charged.residual.ledger["b.max"][3], charged.residual.ledger["a.min"][0] = 3e-4, 1e-4
    first, second = page_of(charged, problem).select(".strip")
    assert (first["title"].text, first.select("text")[-1].text) == ("b.max", "75.0%")
    left, width = (float(first[".blank"].attributes[key]) for key in ("x", "width"))
    cells = [cell.attributes for strip in (first, second) for cell in strip.select(".heat")]
    painted = [((float(cell["x"]) - left) / width, float(cell["opacity"])) for cell in cells]
    assert painted == [(0.75, 1.0), (0.0, 0.33)]


def test_a_large_problem_is_pooled_and_folded_but_loses_no_asset(certificate):
    problem = problem_of([f"a{index}" for index in range(120)], steps=1000)
    page = page_of(restated(certificate, problem), problem)
    assert len(page["#weights"].rows()) == 120
    assert len(page["#weights"]["table"].rows()) <= 30
    assert len(page["#limits"].rows()) == 240
    assert len(page.select(".lane")) <= 14
    assert page.select(".strip")[-1]["title"].text == "227 other limits"
    assert len(page.select(".heat")) <= 14 * 60


@pytest.mark.parametrize("audited", [0, 1])
@pytest.mark.parametrize("predictors", [(), ("signal",)])
@pytest.mark.parametrize("capped", [False, True])
def test_one_step_with_parts_absent(certificate, audited, predictors, capped):
    problem = problem_of(["only"], predictors, steps=1, capped=capped)
    full = restated(certificate, problem)
    page = page_of(replace(full, states=full.states[:audited]), problem)
    assert (page["#weights"].rows()["only"][2] == "not audited") == (not audited)
    assert len(page.select("#policy")) == len(predictors)
    assert len(page["#limits"].rows()) == 2 * capped * audited
    assert len(page.select(".strip")) == 2 * capped


@pytest.mark.parametrize(
    ("curves", "charts"),
    [
        ([1, 2], 0),
        ({"dual": "text", "policy": {"loss": 3, "scores": {"a": 1}}}, 0),
        ({"dual": {"loss": [None, "1", True, math.nan, 10**400], "scores": [[1], [0, []], 2]}}, 0),
        ({"dual": {"loss": [1.0, None, 1.0], "score_name": 4, "selected_step": "x"}}, 1),
        ({"dual": {"loss": [0.0, 5e-324], "scores": [[0, 1e-300], [0, 1e99]]}}, 2),
        ({"policy": {"loss": [1 / step for step in range(1, 5000)]}}, 1),
    ],
)
def test_only_what_can_be_drawn_of_the_curves_is_drawn(certificate, curves, charts):
    problem = problem_of(predictors=())
    page = page_of(restated(certificate, problem), problem, curves=curves)
    lines = [line for section in page.select("#training") for line in section.select("polyline")]
    assert len(lines) == charts
    for line in lines:
        assert re.fullmatch(r"([\d.]+,[\d.]+ ?){2,200}", line.attributes["points"])


def test_an_interval_that_only_repeats_the_limits_is_said_to(certificate):
    problem = problem_of()
    full = restated(certificate, problem)
    today = replace(full.states[0], optimal_weights={"a": [0.0, 0.5], "b": [0.0, 0.4]})
    noted = replace(full, states=[with_own_ranges_noted(problem, today)])
    assert list(noted.states[0].reasons) == ["a"]
    for text in (summary(noted, "title"), page_of(noted, problem)["#weights"].text):
        assert "a: this is only the range that the limits allow" in text


def test_limits_that_change_are_listed_by_date(certificate):
    limits = {"min_weight": 0, "max_total": 1, "changes": {1: {"max_weight": 0.5}}}
    problem = Problem.from_document(problem_of().document() | {"constraints": limits})
    page = page_of(restated(certificate, problem), problem)
    today, later = page["#mandate"].select("table")
    assert "≤ 50%" not in today.text and re.search("From year 1.*≤ 50%", later.text)
    assert page["#limits"].rows()["a.max"][0] == "not yet"


@pytest.mark.parametrize("market", [TWO_REGIMES, table(assets=1)], ids=["regimes", "scenarios"])
def test_regimes_and_scenarios_are_listed_as_declared(certificate, market):
    problem = problem_in(market)
    rows = page_of(replace(restated(certificate, problem), states=[]), problem)["#market"].rows()
    if "regimes" in market:
        assert rows["calm"] == ["70%", "2.5"]
        assert rows["stocks"] == ["9.00%", "12.00%", "-6.00%", "28.00%"]
    else:
        assert rows["asset_0"][2] == f"{math.expm1(min(market['scenarios'])[0]):.2%}"
