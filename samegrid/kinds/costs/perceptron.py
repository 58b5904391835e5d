"""One perceptron that serves every asset, so that its size does not grow with their number."""

import math

import torch
from torch import Tensor, nn

OUTPUT_LIMIT = 30.0
OUTPUT_SCALE = 0.3


class AssetPerceptron(nn.Module):
    """Reads an asset's own figures, the path's figures and a learned label of the asset.

    Its outputs start at zero. It computes in the precision of its inputs.
    """

    def __init__(
        self, assets: int, own: int, shared: int, width: int, depth: int, outputs: int
    ) -> None:
        super().__init__()

        def zeros(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(shape, dtype=torch.float64))

        self.own, self.shared = zeros(own, width), zeros(shared, width)
        self.labels = zeros(assets, width)
        self.hidden, self.biases = zeros(depth - 1, width, width), zeros(depth, width)
        self.context = zeros(2 * width, width)
        self.last, self.last_bias = zeros(outputs, width), zeros(outputs, 1)

    @torch.no_grad()
    def initialise(self, generator: torch.Generator) -> None:
        first = math.sqrt(2 / (len(self.own) + len(self.shared)))
        for values, size in (
            (self.own, first),
            (self.shared, first),
            (self.labels, 0.2),
            (self.hidden, math.sqrt(2 / self.own.shape[1])),
            (self.biases, 0.3),
        ):
            values.copy_(size * torch.randn(values.shape, dtype=torch.float64, generator=generator))

    def forward(self, own: Tensor, shared: Tensor, weights: Tensor) -> Tensor:
        """(figures, N, n) and (N, figures) give (outputs, N, n).

        The second layer also reads the first one's mean over the assets, plain and by ``weights``.
        """
        dtype, (_, paths, assets) = own.dtype, own.shape
        biases = self.biases.to(dtype).unbind()
        values = (shared @ self.shared.to(dtype))[:, None] + (self.labels.to(dtype) + biases[0])
        values = torch.addmm(values.flatten(0, 1), own.flatten(1).T, self.own.to(dtype))
        in_place = not values.requires_grad
        for layer, matrix in enumerate(self.hidden.to(dtype).unbind(), 1):
            values, bias = nn.functional.silu(values, in_place), biases[layer]
            if layer == 1 and assets > 1:
                pooling = torch.stack([torch.full_like(weights, 1 / assets), weights], dim=1)
                pooled = (pooling @ values.view(paths, assets, -1)).flatten(1)
                context = torch.addmm(bias, pooled, self.context.to(dtype))
                values = (values @ matrix).view(paths, assets, -1).add_(context[:, None])
                values = values.flatten(0, 1)
            else:
                values = torch.addmm(bias, values, matrix)
        values = nn.functional.silu(values, in_place)
        last, bias = (OUTPUT_SCALE * part.to(dtype) for part in (self.last, self.last_bias))
        outputs = torch.addmm(bias, last, values.T)
        outputs = nn.functional.hardtanh(outputs, -OUTPUT_LIMIT, OUTPUT_LIMIT)
        return outputs.view(-1, paths, assets)
