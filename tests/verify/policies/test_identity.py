import json
import warnings

import pytest
import torch

import verify
from samegrid import InputError, load_policy, load_run
from verify.policies.forms import as_policy
from verify.policies.identity import policy_identity, same_policy

QUICK = {"paths": 256, "calibration_paths": 256, "states": 0, "baseline_paths": 0}
READS_A_FILE = """
import json, pathlib, torch
def policy(time, wealth, predictors):
    mix = json.loads((pathlib.Path(__file__).parent / "w.json").read_text())
    return torch.tensor(mix).expand(len(time), -1)
"""


class Network(torch.nn.Module):
    def __init__(self, seed, floor=1e-9):
        super().__init__()
        generator = torch.Generator().manual_seed(seed)
        self.first = torch.nn.Parameter(torch.randn(1, 512, generator=generator))
        self.second = torch.nn.Parameter(torch.randn(512, 2, generator=generator) / 50)
        self.floor = floor

    def forward(self, time, wealth, predictors):
        weights = ((predictors @ self.first).tanh() @ self.second).sigmoid() / 2
        return weights * (wealth > self.floor)[:, None]


@pytest.fixture(scope="module")
def run(tiny_run):
    return load_run(tiny_run)


def digest(run, policy):
    return policy_identity(run, as_policy(policy, run.problem))["policy_sha256"]


def test_code_that_reads_a_file_changes_with_the_file(run, tmp_path):
    (tmp_path / "rule.py").write_text(READS_A_FILE)
    found = []
    for mix in ([0.47, 0.3], [0.47, 0.3001], [0.47, 0.3]):
        (tmp_path / "w.json").write_text(json.dumps(mix))
        found.append(digest(run, f"{tmp_path}/rule.py:policy"))
    assert found[0] == found[2] != found[1]


def test_an_onnx_file_changes_with_its_external_data(run, tmp_path):
    import onnx

    path, graphs, found = tmp_path / "net.onnx", set(), []
    example, names = (torch.zeros(64), torch.ones(64), torch.zeros(64, 1)), ["wealth", "predictors"]
    for seed in (0, 1, 0):
        with warnings.catch_warnings(action="ignore"):
            torch.onnx.export(
                Network(seed), example, path, input_names=["time", *names], dynamo=False
            )
        (tmp_path / "net.onnx.data").unlink(missing_ok=True)
        onnx.save(onnx.load(path), path, save_as_external_data=True, location="net.onnx.data")
        graphs.add(path.read_bytes())
        found.append(digest(run, path))
    assert len(graphs) == 1 and found[0] == found[2] != found[1]


def test_a_module_is_its_parameters_and_attributes_even_where_no_fixed_state_shows_them(run):
    assert digest(run, Network(0)) == digest(run, Network(0))
    assert len({digest(run, net) for net in (Network(0), Network(1), Network(0, 1e-10))}) == 3


def test_a_lambda_is_its_code_and_what_it_encloses(run):
    def above(floor):
        return lambda time, wealth, predictors: 0.4 * (wealth > floor)[:, None].repeat(1, 2)

    assert digest(run, above(1e-9)) == digest(run, above(1e-9)) != digest(run, above(1e-10))


def test_a_certificate_names_the_identity_and_auditing_does_not_change_it(run):
    trained = load_policy(run)
    for policy in (Network(0), lambda *state: 0.9 * trained(*state)):
        before = digest(run, policy)
        about = verify.certify(run, policy, settings=QUICK).provenance
        assert about["policy_sha256"] == before == digest(run, policy)


def test_a_report_asked_for_later_is_of_the_policy_that_was_audited(run, tmp_path):
    (tmp_path / "rule.py").write_text(READS_A_FILE)
    (tmp_path / "w.json").write_text("[0.47, 0.3]")
    first, second = (
        verify.certify(run, f"{tmp_path}/rule.py:policy", settings=QUICK) for _ in "12"
    )
    page = first.report().html
    (tmp_path / "w.json").write_text("[0.1, 0.1]")
    assert second.report().html == page


def test_a_rule_with_a_memory_has_no_identity(run):
    peak = [0.0]

    def trailing_stop(time, wealth, predictors):
        peak[0] = max(peak[0], float(wealth.max()))
        return 0.4 * (wealth > 0.8 * peak[0])[:, None].repeat(1, 2)

    with pytest.raises(InputError, match="has a memory"):
        digest(run, trailing_stop)


@pytest.mark.parametrize(
    ("name", "matches"),
    [
        ("trained", True),
        ("mix.csv, yearly", True),
        ("rule.py:policy", False),
        ("net.onnx", False),
        ("another-run", False),
    ],
)
def test_older_results_match_only_where_their_hash_was_of_the_whole_policy(name, matches):
    older = {"problem_sha256": "a", "policy": name, "policy_sha256": "b"}
    assert same_policy(older, older) is matches
    assert not same_policy(older, older | {"policy_sha256": "c"})
