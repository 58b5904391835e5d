"""Graphs as people export them: on a GPU, with keywords, with a least batch, in two files."""

import zipfile

import numpy as np
import onnx
import pytest
import torch
from onnx import TensorProto, helper, numpy_helper

from samegrid import InputError, load_problem
from verify.policies.files import load_policy_file

PROBLEM = load_problem("two_asset")


class Rule(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(1, 2).double()

    def forward(self, time, wealth, predictors):
        offset = torch.ones(2, device=time.device)
        return self.layer(predictors) + time[:, None] - 2 * wealth[:, None] + offset


def state(paths):
    time = torch.linspace(0, 0.5, paths, dtype=torch.float64)
    return time, 1 + time.square(), -time[:, None].exp()


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    rule, (time, wealth, predictors) = Rule(), state(8)
    batch = {0: torch.export.Dim("paths", min=4, max=16)}
    program = torch.export.export(
        rule,
        (time,),
        {"predictors": predictors, "wealth": wealth},
        dynamic_shapes=dict.fromkeys(("time", "predictors", "wealth"), batch),
    )
    torch.export.save(program, path := tmp_path_factory.mktemp("graph") / "rule.pt2")
    return rule, path


@pytest.mark.parametrize("paths", [1, 3, 17])
def test_keywords_in_any_order_and_a_least_batch_are_honoured(exported, paths):
    rule, path = exported
    loaded = load_policy_file(str(path), PROBLEM)
    assert torch.allclose(loaded(*state(paths)), rule(*state(paths)), atol=1e-14)


def test_a_graph_that_names_a_gpu_runs_on_the_cpu(exported, tmp_path):
    rule, path = exported
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "gpu.pt2", "w") as new:
        for name in old.namelist():
            cpu, gpu = b'"type": "cpu", "index": null', b'"type": "cuda", "index": 99'
            new.writestr(name, old.read(name).replace(cpu, gpu))
    assert (tmp_path / "gpu.pt2").read_bytes().count(gpu) > 5
    loaded = load_policy_file(str(tmp_path / "gpu.pt2"), PROBLEM)
    assert torch.allclose(loaded(*state(5)), rule(*state(5)), atol=1e-14)


def test_a_missing_file_of_weights_is_named(tmp_path):
    time, out = (helper.make_tensor_value_info(n, TensorProto.FLOAT, [4]) for n in ("time", "w"))
    weights = numpy_helper.from_array(np.ones(4, "f4"), "scale")
    node = helper.make_node("Mul", ["time", "scale"], ["w"])
    graph = helper.make_graph([node], "g", [time], [out], [weights])
    model = helper.make_model(graph, ir_version=9, opset_imports=[helper.make_opsetid("", 17)])
    path = tmp_path / "rule.onnx"
    onnx.save(model, path, save_as_external_data=True, location="rule.onnx.data", size_threshold=0)
    assert "external data" in load_policy_file(str(path), PROBLEM).digests
    (tmp_path / "rule.onnx.data").unlink()
    with pytest.raises(InputError, match=r"rule.onnx.data, which is not beside it"):
        load_policy_file(str(path), PROBLEM)
