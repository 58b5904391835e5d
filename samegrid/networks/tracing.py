"""Recording what a user's ``nn.Module`` computes."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.fx.node import map_arg
from torch.nn.attention import SDPBackend, sdpa_kernel

from samegrid.errors import InputError
from samegrid.networks.graph import Graph, encoded

_PROBE_ROWS = 64


def traced(network: nn.Module, inputs: int) -> Graph:
    """``network`` in evaluation mode and float64. The graph shares its parameters."""
    if not isinstance(network, nn.Module):
        got = "a class: call it first" if isinstance(network, type) else type(network).__name__
        raise InputError(f"network must be a torch.nn.Module; got {got}.")
    network.cpu().double().eval()
    generator = torch.Generator().manual_seed(0)
    probe = torch.randn(_PROBE_ROWS, inputs, dtype=torch.float64, generator=generator)
    probe[:, :2] = probe[:, :2].sigmoid()  # the two time inputs
    expected = _features(network, probe)
    try:
        graph = _recorded(network, probe[:1].clone())
        with torch.no_grad():
            found = graph(probe)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            "the network cannot be recorded as a fixed list of tensor operations. Avoid .item(), "
            f"NumPy, and Python branches on its values (use torch.where). {_brief(error)}"
        ) from error
    if found.shape != expected.shape or not torch.allclose(found, expected, 1e-6, 1e-9):
        raise InputError(
            "the network's answer for one row depends on the other rows, on earlier calls or on "
            "chance. A certificate needs a plain function of each row."
        )
    return graph


@torch.no_grad()
def _features(network: nn.Module, probe: Tensor) -> Tensor:
    rule = (
        f"the network must map a float64 tensor (N, {probe.shape[1]}) to one (N, features); "
        "nn.LazyLinear fits any input."
    )
    try:
        features = network(probe.clone())
    except Exception as error:
        raise InputError(f"{rule} {_brief(error)}") from error
    shape = tuple(features.shape) if isinstance(features, Tensor) else ()
    if len(shape) != 2 or shape[0] != len(probe) or not shape[1]:
        raise InputError(f"{rule} For {len(probe)} rows it gave {shape or type(features)}.")
    if not features.isfinite().all():
        raise InputError("the network gives NaN or infinity on ordinary inputs.")
    return features.double()


def _recorded(network: nn.Module, row: Tensor) -> Graph:
    from torch.fx.experimental.proxy_tensor import make_fx

    state: dict[str, Tensor] = dict(network.named_parameters()) | dict(network.named_buffers())

    def call(row: Tensor, *tensors: Tensor) -> Any:
        return torch.func.functional_call(network, dict(zip(state, tensors, strict=True)), row + 0)

    # Fused attention has no rule for mapping over rows.
    fast = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        with torch.no_grad(), sdpa_kernel(SDPBackend.MATH):
            copies = [values.detach().clone() for values in state.values()]
            # Twice, since some layers show their in-place steps only once they are recorded.
            record = make_fx(call)(row, *copies)
            record = make_fx(torch.func.functionalize(record))(row, *copies)
    finally:
        torch.backends.mha.set_fastpath_enabled(fast)
    record.graph.eliminate_dead_code()

    def nodes(kind: str) -> list[Any]:
        return [node for node in record.graph.nodes if node.op == kind]

    tensors = [*state.values(), *(getattr(record, node.target) for node in nodes("get_attr"))]
    order = [*nodes("placeholder"), *nodes("get_attr"), *nodes("call_function")]
    places = {node: {"value": index} for index, node in enumerate(order)}

    def stored(argument: Any) -> Any:
        return encoded(map_arg(argument, places.__getitem__))

    program = {
        "inputs": row.shape[1],
        "tensors": [[list(t.shape), str(t.dtype), t.requires_grad] for t in tensors],
        "operations": [
            [
                node.target.__name__,
                stored(node.args),
                {k: stored(v) for k, v in node.kwargs.items()},
            ]
            for node in nodes("call_function")
        ],
        "output": places[nodes("output")[0].args[0]]["value"],
    }
    return Graph(program, tensors)


def _brief(error: Exception) -> str:
    return f"It raised {type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"
