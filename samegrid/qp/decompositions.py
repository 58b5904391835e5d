"""Decompositions of one small matrix for each path, in forms that suit a GPU too.

Proof: docs/method.md, "Narrowing Ψ".
"""

import torch
from torch import Tensor

_MOST_EIGH_MATRICES = 16384  # cuSOLVER's batched routine fails at about twice as many


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """``torch.linalg.eigh`` of (N, k, k), for any N."""
    if len(matrices) <= _MOST_EIGH_MATRICES:
        return tuple(torch.linalg.eigh(matrices))
    values, vectors = zip(*map(torch.linalg.eigh, matrices.split(_MOST_EIGH_MATRICES)), strict=True)
    return torch.cat(values), torch.cat(vectors)


def eigvalsh(matrices: Tensor) -> Tensor:
    """``torch.linalg.eigvalsh`` of (k, k), or of (N, k, k) for any N."""
    parts = matrices.split(_MOST_EIGH_MATRICES) if matrices.ndim > 2 else [matrices]
    return torch.cat([torch.linalg.eigvalsh(part) for part in parts])


def thin_qr(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """``torch.linalg.qr`` of (n, m) or (N, n, m). On CUDA that one loops over the batch."""
    if matrices.ndim == 2 or matrices.device.type == "cpu":
        return tuple(torch.linalg.qr(matrices))
    return reflected_qr(matrices)


def reflected_qr(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Householder's method on the whole batch at once. Q is orthonormal at any rank."""
    count, rows, columns = matrices.shape
    rank, triangle, normals = min(rows, columns), matrices, []
    identity = torch.eye(rows, rank, dtype=matrices.dtype, device=matrices.device)
    for index in range(rank):
        below = torch.arange(rows, device=matrices.device) >= index
        column = triangle[:, :, index] * below
        # Scaled, so that the squares of a tiny column do not underflow.
        column = column / _nonzero(column.abs().amax(1, keepdim=True))
        length = column.norm(dim=1, keepdim=True).copysign(column[:, index, None])
        normal = column + length * identity[:, index]
        normals.append((normal / _nonzero(normal.norm(dim=1, keepdim=True)))[:, :, None])
        triangle = _reflected(triangle, normals[-1])
    basis = identity.expand(count, rows, rank)
    for normal in reversed(normals):
        basis = _reflected(basis, normal)
    return basis, triangle[:, :rank].triu()


def _reflected(matrices: Tensor, normal: Tensor) -> Tensor:
    return matrices - 2 * normal * (normal * matrices).sum(1, keepdim=True)


def _nonzero(divisor: Tensor) -> Tensor:
    return torch.where(divisor > 0, divisor, 1.0)
