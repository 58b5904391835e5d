"""A user's nn.Module as the hidden layers, in a run folder that holds no code."""

import json

import pytest
import torch
from checks import assert_true
from markets import bundled
from torch import nn

import verify
from lightning_modules import DualModule, Recipe, train
from samegrid import InputError, load_policy
from samegrid.networks.graph import Graph
from samegrid.networks.tracing import traced
from samegrid.reference import solve
from samegrid.runs.folder import RunFolder
from samegrid.runs.frozen import load_run, weights_sha256

PROBLEM = bundled("two_asset", steps=4)
RECIPE = Recipe({"steps": 40, "paths": 128, "select_every": 20}, {"steps": 2, "paths": 64}, 512)


class Custom(nn.Module):
    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(layers)
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, inputs):
        return self.function(self, inputs)


def gated(seed=0):
    torch.manual_seed(seed)
    return Custom(
        lambda net, x: torch.cat([net.layers[0](x).tanh() * net.layers[1](x).sigmoid(), x], 1),
        nn.LazyLinear(12),
        nn.Linear(3, 12),
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return train(PROBLEM, tmp_path_factory.mktemp("own"), RECIPE, network=gated()).folder


@pytest.mark.parametrize(
    "make",
    [
        gated,
        lambda: nn.Sequential(
            nn.Linear(3, 8), nn.ReLU(True), nn.Dropout(), nn.LayerNorm(8), nn.BatchNorm1d(8)
        ),
        lambda: Custom(
            lambda net, x: net.layers[0](x[:, :, None])[0][:, -1], nn.GRU(1, 4, batch_first=True)
        ),
        lambda: Custom(
            lambda net, x: net.layers[1](net.layers[0](x[:, [0, 2], None])).flatten(1),
            nn.Linear(1, 4),
            nn.TransformerEncoderLayer(4, 2, 8, batch_first=True),
        ),
    ],
)
def test_the_stored_graph_has_the_values_and_gradients_of_the_module(make):
    network = make()
    graph = traced(network, 3)
    stored = Graph(json.loads(json.dumps(graph.program)))
    stored.load_state_dict(graph.state_dict())
    inputs = torch.linspace(-2, 2, 21, dtype=torch.float64).view(7, 3)
    torch.testing.assert_close(stored(inputs), network(inputs))
    gradients = [
        torch.autograd.grad(module(inputs).sin().sum(), list(module.parameters()))
        for module in (stored, network)
    ]
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (Custom(lambda _, x: x - x.mean(0)), "other rows"),
        (Custom(lambda _, x: x + torch.randn_like(x)), "random numbers"),
        (Custom(lambda net, x: x * net.calls.add_(1)), "its own state"),
        (Custom(lambda _, x: x if x.sum() > 0 else -x), "torch.where"),
        (Custom(lambda _, x: x.sum(1)), r"\(N, features\)"),
        (nn.Linear(5, 2), r"\(N, 3\)"),
        (nn.Linear, "call it first"),
    ],
)
def test_what_is_no_plain_function_of_a_row_is_refused_before_training(network, message, tmp_path):
    with pytest.raises(InputError, match=message):
        train(PROBLEM, tmp_path / "run", network=network)
    assert not (tmp_path / "run").exists()


def test_the_folder_alone_gets_a_true_certificate_from_the_learned_network(folder):
    scores = load_run(folder).curves["dual"]["scores"]
    assert scores[-1][1] < scores[0][1] / 2
    certificate = verify.certify(folder, settings=verify.Settings(paths=4096, states=2))
    assert certificate.loss_bp_per_year.upper is not None
    assert_true(certificate, solve(PROBLEM), load_policy(folder))


def test_an_interrupted_run_resumes_exactly_and_only_with_that_network(folder, tmp_path):
    def interrupt(point):
        if point.get("dual/step") == 25:
            raise TimeoutError

    with pytest.raises(TimeoutError):
        train(PROBLEM, tmp_path, RECIPE, network=gated(), listener=interrupt)
    for other in (None, nn.Linear(3, 4)):
        with pytest.raises(InputError, match="another run: network"):
            train(PROBLEM, tmp_path, RECIPE, network=other)
    resumed = train(PROBLEM, tmp_path, RECIPE, network=gated(seed=1))
    assert weights_sha256(resumed.policy) == weights_sha256(load_run(folder).policy)


@pytest.mark.parametrize(
    ("operation", "message"),
    [
        (["empty.memory_format", [[1, 3]], {}], "cannot hold"),
        (["repeat.default", [{"value": 0}, [1, 10**9]], {}], "the limit is"),
        (["tanh.default", [{"value": 999}], {}], "damaged"),
    ],
)
def test_a_stored_graph_is_checked_when_it_is_opened(folder, tmp_path, operation, message):
    path = RunFolder(load_run(folder).save(tmp_path).folder).frozen("dual")
    record = torch.load(path, weights_only=True)
    record["network"]["body"]["operations"].append(operation)
    torch.save(record, path)
    with pytest.raises(InputError, match=message):
        load_run(tmp_path)


def test_a_network_that_starts_at_zero_still_gets_a_gradient():
    layer = nn.Linear(3, 4)
    nn.init.zeros_(layer.weight), nn.init.zeros_(layer.bias)
    network = DualModule.for_problem(PROBLEM, network=layer).network
    network.outputs(torch.ones(1, 3, dtype=torch.float64)).sum().backward()
    assert layer.weight.grad.all()
