"""An ONNX or torch.export file that cannot be loaded is refused with the cause."""

import io
import zipfile

import pytest
from checkout import TESTS
from onnx import TensorProto, helper

from samegrid import InputError, load_problem
from verify.policies.files import load_policy_file

PROBLEM = load_problem("two_asset")
CHECKPOINT = (TESTS / "format_1/checkpoints/policy.pt").read_bytes()


def onnx_model(operation):
    time, weights = (
        helper.make_tensor_value_info(n, TensorProto.FLOAT, [4]) for n in ("time", "w")
    )
    graph = helper.make_graph(
        [helper.make_node(operation, ["time"], ["w"])], "g", [time], [weights]
    )
    opsets = [helper.make_opsetid("", 17)]
    return helper.make_model(graph, ir_version=9, opset_imports=opsets).SerializeToString()


def archive(*members):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as file:
        for member in members:
            file.writestr(f"rule/{member}", "pt2")
    return content.getvalue()


MODEL = onnx_model("Identity")
EITHER = {
    "is empty": b"",
    "is truncated or damaged": CHECKPOINT[:-100],
    "is text, not": b"first,second\n0.5,0.5\n",
    "Git LFS pointer": b"version https://git-lfs.github.com/spec/v1\n",
    "from torch.save .* give its run's folder": CHECKPOINT,
    "is a TorchScript file, not": archive("data.pkl", "constants.pkl"),
    "is a zip archive, not": archive("workbook.xml"),
    r"\d is not a torch.export|x is not an ONNX": bytes(range(1, 99)),
}
CASES = [
    *((suffix, *case) for suffix in ("onnx", "pt2") for case in EITHER.items()),
    ("onnx", "is a torch.export file. End its name in .pt2", archive("archive_format")),
    ("onnx", "cannot load .* No Op registered for Absent", onnx_model("Absent")),
    ("pt2", "is an ONNX file. End its name in .onnx", MODEL),
    ("pt2", "is damaged, or was exported by a torch", archive("archive_format")),
]


@pytest.mark.parametrize(("suffix", "cause", "content"), CASES, ids=range(len(CASES)))
def test_the_cause_is_named(tmp_path, suffix, cause, content):
    (path := tmp_path / f"rule.{suffix}").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        load_policy_file(str(path), PROBLEM)


def test_an_onnx_file_cut_anywhere_is_called_truncated(tmp_path):
    (path := tmp_path / "rule.onnx").write_bytes(MODEL)
    assert load_policy_file(str(path), PROBLEM).known_everywhere
    for length in range(1, len(MODEL)):
        path.write_bytes(MODEL[:length])
        with pytest.raises(InputError, match="is truncated or damaged"):
            load_policy_file(str(path), PROBLEM)
