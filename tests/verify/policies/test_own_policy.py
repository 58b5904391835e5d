import json
import shutil
import warnings

import pytest
import torch
from checks import assert_true, fixed_mix
from commands import certificate_in, files_in, samegrid
from markets import bundled

import verify
from lightning_modules import train
from samegrid import InputError, load_policy
from samegrid.reference import solve
from samegrid.runs.frozen import load_run
from verify.policies.files import load_policy_file

QUICK = verify.Settings(paths=512, calibration_paths=256, states=0, baseline_paths=0)


class Rule(torch.nn.Module):
    """float32, reads wealth, and is fully invested, so that rounding breaks the total."""

    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(3, 2)
        self.layer.weight.data = torch.tensor([[0.1, 0.5, 2.0], [0.0, -0.5, -2.0]])
        self.layer.bias.data.zero_()

    def forward(self, time, wealth, predictors):
        return self.layer(torch.cat([time[:, None], wealth[:, None], predictors], 1)).softmax(1)


@pytest.fixture(scope="module")
def solution(tiny_run):
    return solve(load_run(tiny_run).problem)


def test_a_fixed_mix_is_bracketed_within_15_percent_and_rejected(tiny_run, tmp_path, solution):
    run = shutil.copytree(tiny_run, tmp_path / "run")
    before = files_in(run)
    (tmp_path / "mix.csv").write_text("second;first\n40%;60%\n", encoding="utf-16")
    printed = samegrid(
        "verify",
        run,
        "--policy",
        tmp_path / "mix.csv",
        "tolerance.loss_bp=1",
        "verify.paths=32768",
        "wandb.mode=off",
        status=3,
    ).stdout
    certificate = verify.Certificate.read(run / "audits" / "mix" / "certificate.json")
    assert_true(certificate, solution, fixed_mix(0.6, 0.4))
    assert certificate.loss_bp_per_year.upper < 1.15 * certificate.loss_bp_per_year.lower
    assert certificate.verdict == "reject" and "REJECT" in printed
    assert len(certificate.provenance["policy_sha256"]) == 64
    assert sum(certificate.residual.ledger["first.min"]) > 0
    assert before.items() <= files_in(run).items()


def test_a_glide_path_holds_each_row_from_its_time(tiny_run, tmp_path):
    (tmp_path / "glide.csv").write_text("time,first,second\n0,0.5,0.5\n0.1667,0.2,0.2\n0.6,0,0.1\n")
    policy = load_policy_file(str(tmp_path / "glide.csv"), load_run(tiny_run).problem)
    time = torch.arange(6, dtype=torch.float64) / 6
    assert policy(time, time, time[:, None])[:, 0].tolist() == [0.5, 0.2, 0.2, 0.2, 0, 0]


def test_a_float32_policy_that_reads_wealth_is_projected_and_bracketed(tiny_run, solution):
    certificate = verify.certify(tiny_run, Rule(), settings=verify.Settings(states=0))
    truth = solution.evaluate_by_simulation(Rule().double().requires_grad_(False), 8192, 0)
    margin = 4 * truth.standard_error / truth.loss
    loss = certificate.loss_bp_per_year
    assert loss.lower / (1 + margin) < truth.loss_bp_per_year < loss.upper * (1 + margin)
    assert loss.upper < 1.15 * loss.lower
    assert any("projected" in warning for warning in certificate.warnings)


def test_the_policy_is_given_wealth_in_the_problems_units(tmp_path):
    train(bundled("merton", steps=2, initial_wealth=1e6), tmp_path)
    certificate = verify.certify(
        tmp_path, lambda t, wealth, y: (wealth / 1e7)[:, None].expand(-1, 5), settings=QUICK
    )
    assert certificate.start_weights["a1"] == pytest.approx(0.1)


@pytest.mark.parametrize("kind", ["py", "onnx", "fixed.onnx", "pt2", "fixed.pt2"])
def test_every_kind_of_file_gives_the_same_certificate(tiny_run, tmp_path, kind):
    path, names = tmp_path / f"rule.{kind}", ["time", "wealth", "predictors"]
    example, dynamic = (torch.zeros(50), torch.ones(50), torch.zeros(50, 1)), "fixed" not in kind
    with warnings.catch_warnings(action="ignore"):
        if kind == "py":
            path.write_text("from test_own_policy import Rule\nprint('loading')\nrule = Rule()\n")
        elif kind.endswith("onnx"):
            axes = {name: {0: "paths"} for name in names} if dynamic else None
            torch.onnx.export(
                Rule(), example, path, input_names=names, dynamic_axes=axes, dynamo=False
            )
        else:
            shapes = [{0: torch.export.Dim("paths")}] * 3 if dynamic else None
            torch.export.save(torch.export.export(Rule(), example, dynamic_shapes=shapes), path)
    policy = load_policy_file(
        f"{path}:rule" if kind == "py" else str(path), load_run(tiny_run).problem
    )
    found, wanted = (verify.certify(tiny_run, rule, settings=QUICK) for rule in (policy, Rule()))
    assert found.residual.mean == pytest.approx(wanted.residual.mean, rel=1e-5)


def late_excess(time, wealth, predictors):
    return 0.3 + 0.3 * (time > 0.4)[:, None].expand(-1, 2)


def seeded_noise(time, wealth, predictors):
    return 0.4 * torch.rand(len(time), 2, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (late_excess, r"late_excess breaks total\.max by 0\.2 at step 3 .*wealth=.*signal="),
        (lambda t, x, y: (0.1 * y.sqrt()).expand(-1, 2), "NaN"),
        (lambda t, x, y: torch.zeros(len(t), 3), r"shape \(1, 3\)"),
        (lambda t, x, y: torch.zeros(2), "shape"),
        (lambda t, x, y: 0.3 + 1e-6 * torch.rand(len(t), 2), "random"),
        (seeded_noise, "random"),
        (
            lambda t, x, y: (0.2 + 0.1 * torch.tanh(y - y.mean())).expand(-1, 2),
            "others in the batch",
        ),
        (lambda t, x, y: 1 / 0, "ZeroDivisionError"),
        (lambda t, x, y: None, "failed"),
    ],
)
def test_a_policy_that_cannot_be_certified_is_refused_by_name(tiny_run, policy, message):
    with pytest.raises(InputError, match=message):
        verify.certify(tiny_run, policy, settings=QUICK)


def test_a_refused_policy_leaves_nothing_behind(tiny_run, tmp_path):
    (tmp_path / "mix.csv").write_text("first,second\n0.7,0.4\n")
    done = samegrid(
        "verify",
        tiny_run,
        "--policy",
        tmp_path / "mix.csv",
        "--out",
        tmp_path / "a" / "b",
        status=2,
    )
    assert "total.max" in done.stderr
    assert list(tmp_path.iterdir()) == [tmp_path / "mix.csv"]


@pytest.mark.parametrize("name", ["bad.onnx", "bad.pt2", "bad.py:rule", "bad.py", "absent.csv"])
def test_an_unreadable_policy_file_is_bad_input(tiny_run, tmp_path, name):
    if "bad" in name:
        (tmp_path / name.partition(":")[0]).write_text("not a policy")
    with pytest.raises(InputError, match=name[:3]):
        load_policy_file(str(tmp_path / name), load_run(tiny_run).problem)


def test_weights_at_a_chosen_state(tiny_run, solution):
    printed = samegrid("weights", tiny_run, "--step", 4, "--state", "signal=-0.4", "--json").stdout
    state = json.loads(printed)
    assert (state["step"], state["predictors"]) == (4, [-0.4])
    assert state.keys() == certificate_in(tiny_run)["states"][0].keys() | {"weights"}
    for asset, weight in zip(("first", "second"), solution.weights(4, [[-0.4]])[0], strict=True):
        low, high = state["optimal_weights"][asset]
        assert low - 1e-9 <= weight <= high + 1e-9
        assert state["weights"][asset] == pytest.approx(weight, abs=0.01)
    assert state["faces"]["first.min"]["verdict"] == "binding"
    assert (
        "Did you mean 'signal'"
        in samegrid("weights", tiny_run, "--state", "signl=0", status=2).stderr
    )


def test_the_exported_grid_is_the_policy(tiny_run, tmp_path):
    samegrid("weights", tiny_run, "--grid", tmp_path / "grid.csv", "--points", 5)
    header, *lines = (tmp_path / "grid.csv").read_text().splitlines()
    table = torch.tensor([list(map(float, line.split(","))) for line in lines], dtype=torch.float64)
    assert (header, len(lines)) == ("step,time,signal,first,second", 30)
    torch.testing.assert_close(
        table[:, 3:], load_policy(tiny_run)(table[:, 1], torch.ones(30), table[:, 2:3])
    )
