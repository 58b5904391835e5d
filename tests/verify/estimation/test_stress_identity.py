"""A stress result, and each saved draw, belongs to the policy that produced it."""

import json

import pytest
import torch
from markets import QUICK, bundled

import samegrid_workflows
import verify
from lightning_modules import train
from samegrid import InputError
from verify.estimation.draws import StressTest

SMALL = {"paths": 256, "calibration_paths": 64, "states": 0, "baseline_paths": 0}
RULE = """
import json, pathlib, torch

def policy(time, wealth, predictors):
    weight = json.loads(pathlib.Path(__file__).with_name("w.json").read_text())
    return torch.full((len(time), 1), weight, dtype=torch.float64)
"""


@pytest.fixture
def run(tmp_path):
    market = {"rate": 0.02, "assets": ["stock"], "premium": [0.05], "volatility": [0.2]}
    problem = bundled("merton", market=market, steps=1, constraints={}, estimation={"years": 30})
    return train(problem, tmp_path / "run", QUICK)


def assert_losses_of(weight, result, run):
    gamma = run.problem.risk_aversion
    for draw in result.draws:
        premium, variance = draw.market["premium"][0], draw.market["volatility"][0] ** 2
        truth = 1e4 * gamma / 2 * variance * (weight - premium / gamma / variance) ** 2
        assert draw.loss_bp_per_year.lower <= truth <= draw.loss_bp_per_year.upper


def test_a_rule_whose_file_changes_is_another_policy(run, tmp_path, monkeypatch):
    (tmp_path / "rule.py").write_text(RULE)
    (weight := tmp_path / "w.json").write_text("1.0")
    rule, draw = f"{tmp_path}/rule.py:policy", StressTest.draw

    def edited_meanwhile(test, index):
        if index == 1:
            weight.write_text("-1.0")
        return draw(test, index)

    monkeypatch.setattr(StressTest, "draw", edited_meanwhile)
    with pytest.raises(InputError, match="changed during the stress test"):
        samegrid_workflows.stress(run, rule, 2, run.folder)
    assert len([*run.folder.glob("audits/*/*.unfinished/*.json")]) == 1
    assert_losses_of(-1.0, samegrid_workflows.stress(run, rule, 1, run.folder), run)
    assert "plausible markets" in str(verify.certify(run, rule, settings=SMALL))
    weight.write_text(json.dumps(0.5))
    assert "plausible markets" not in str(verify.certify(run, rule, settings=SMALL))


def test_an_onnx_file_with_other_external_data_is_stressed_again(run, tmp_path):
    onnx = pytest.importorskip("onnx")
    path, make, double = tmp_path / "policy.onnx", onnx.helper, onnx.TensorProto.DOUBLE
    shapes = {"time": ["n"], "wealth": ["n"], "predictors": ["n", 0], "weights": ["n", 1]}
    *inputs, output = (make.make_tensor_value_info(k, double, v) for k, v in shapes.items())
    nodes = [
        make.make_node("Constant", [], ["axis"], value_ints=[1]),
        make.make_node("Unsqueeze", ["time", "axis"], ["column"]),
        make.make_node("Add", ["column", "level"], ["weights"]),  # the only date is 0
    ]
    graphs = set()
    for weight in (1.0, -1.0):
        level = onnx.numpy_helper.from_array(torch.tensor([weight]).double().numpy(), "level")
        graph = make.make_graph(nodes, "policy", inputs, [output], [level])
        model = make.make_model(graph, ir_version=9, opset_imports=[make.make_opsetid("", 18)])
        (tmp_path / "policy.onnx.data").unlink(missing_ok=True)
        external = {"location": "policy.onnx.data", "size_threshold": 0}
        onnx.save(model, path, save_as_external_data=True, **external)
        graphs.add(path.read_bytes())
        assert_losses_of(weight, samegrid_workflows.stress(run, path, 1, run.folder), run)
    assert len(graphs) == 1
