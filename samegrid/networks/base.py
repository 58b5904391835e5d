"""What every network shares: float64 layers, and inputs scaled to the problem."""

import hashlib
import json
import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from samegrid.model.problem import Problem
from samegrid.networks.graph import Graph
from samegrid.networks.hedge_program import HedgeProgram

_INPUT_LIMIT = 4.0

Policy = Callable[[Tensor, Tensor, Tensor], Tensor]
"""``policy(time (N,), wealth (N,), predictors (N, d)) -> weights (N, n)``."""


class StateNetwork(nn.Module):
    """A SiLU perceptron of time and predictors whose outputs start at zero.

    ``body``, if there is one, is a user's network in place of the hidden layers.
    """

    kind: str
    centre: Tensor
    spread: Tensor

    def __init__(
        self, problem: Problem, width: int, depth: int, outputs: int, extra_inputs: int = 0
    ) -> None:
        super().__init__()
        count = len(problem.market.predictors)
        self.problem, self.width, self.depth = problem, width, depth
        self.program = HedgeProgram(problem)
        self.register_buffer("centre", torch.zeros(count, dtype=torch.float64))
        self.register_buffer("spread", torch.ones(count, dtype=torch.float64))
        sizes = [2 + count + extra_inputs, *[width] * depth, outputs] if outputs else []
        self.matrices = nn.ParameterList(
            torch.zeros(inner, outer, dtype=torch.float64) for inner, outer in pairwise(sizes)
        )
        self.biases = nn.ParameterList(torch.zeros(size, dtype=torch.float64) for size in sizes[1:])
        self.input_count = 2 + count + extra_inputs
        self.body: Graph | None = None
        self._draw(torch.Generator().manual_seed(0))  # from zero, no hidden layer would ever move

    def layout(self) -> dict[str, Any]:
        """All that a checkpoint needs to know beside the problem and the weights."""
        layout: dict[str, Any] = {"kind": self.kind, "width": self.width, "depth": self.depth}
        return layout if self.body is None else layout | {"body": self.body.program}

    def layout_sha256(self) -> str:
        return hashlib.sha256(json.dumps(self.layout()).encode()).hexdigest()

    def adopt(self, network: nn.Module) -> None:
        """Put a user's module under a new last layer. Its parameters become this network's."""
        from samegrid.networks.tracing import traced

        body = traced(network, self.input_count)
        self.set_body(body)
        with torch.no_grad():
            # Two layers at zero would give each other no gradient.
            if not body(self.centre.new_ones(1, self.input_count)).any():
                self.matrices[0].normal_(0, body.features**-0.5, generator=torch.Generator())

    def set_body(self, body: Graph) -> None:
        last = self.biases[-1]
        self.body, self.biases = body, nn.ParameterList([torch.zeros_like(last)])
        self.matrices = nn.ParameterList([last.new_zeros(body.features, len(last))])

    @property
    def _layers(self) -> list[tuple[Tensor, Tensor]]:
        # Indexing a ParameterList costs more than a small layer does.
        lists = self.matrices._parameters.values(), self.biases._parameters.values()
        return list(zip(*lists, strict=True))  # type: ignore[arg-type]

    def initialise(self, generator: torch.Generator) -> None:
        """Draw the hidden layers, on the CPU so that every device starts from the same numbers."""
        self._draw(generator)

    def _draw(self, generator: torch.Generator) -> None:
        with torch.no_grad():
            for matrix, bias in self._layers[:-1]:
                for values, size in ((matrix, math.sqrt(2 / len(matrix))), (bias, 0.3)):
                    draw = torch.randn(values.shape, dtype=torch.float64, generator=generator)
                    values.copy_(size * draw)
            if len(self._layers) > 1:
                # The two time inputs lie in [0, 1]; this lets them act as if in [-1, 1].
                matrix, bias = self._layers[0]
                bias.sub_(matrix[:2].sum(0))
                matrix[:2].mul_(2)

    def inputs(self, time: Tensor, predictors: Tensor) -> Tensor:
        """The root of the share of the horizon left after this step, that share, the predictors."""
        last = self.problem.time(self.problem.steps - 1)
        left = (last - time[:, None]).clamp_(min=0).div_(self.problem.horizon)
        return torch.cat([left.sqrt(), left, (predictors - self.centre) / self.spread], dim=1)

    def outputs(self, values: Tensor) -> Tensor:
        layers = self._layers
        if not layers:
            return values.new_zeros(len(values), 0)
        if self.body is not None:
            values = self.body(values)
        values = values.T  # with a path in each column, narrow layers are a third quicker
        for matrix, bias in layers[:-1]:
            values = torch.addmm(bias[:, None], matrix.T, values)
            values = nn.functional.silu(values, inplace=not values.requires_grad)
        return torch.addmm(layers[-1][1][:, None], layers[-1][0].T, values).T.contiguous()


def squashed(figures: Tensor) -> Tensor:
    """Inputs that stay bounded, however remote the state."""
    figures = figures.clamp(-1e6, 1e6)
    return figures * (figures * figures).mul_(_INPUT_LIMIT**-2).add_(1).rsqrt_()
