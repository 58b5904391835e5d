import pytest
import torch

from samegrid.qp import decompositions


@pytest.mark.parametrize("shape", [(5, 2), (2, 4), (3, 3), (1, 1), (3, 0)])
def test_the_batched_qr_is_one_at_any_rank_and_scale(shape):
    matrices = torch.randn(
        6, *shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    matrices[1], matrices[2], matrices[3] = 0, matrices[2, :, :1].clone(), matrices[3] * 1e-200
    basis, triangle = decompositions.reflected_qr(matrices)
    identity = torch.eye(min(shape), dtype=torch.float64).expand(6, -1, -1)
    torch.testing.assert_close(basis.mT @ basis, identity, rtol=0, atol=1e-14)
    torch.testing.assert_close(basis @ triangle, matrices, rtol=1e-12, atol=1e-14)
    lapack = torch.linalg.qr(matrices[3:]).R
    torch.testing.assert_close(triangle[3:].abs(), lapack.abs(), rtol=1e-11, atol=0)


def test_a_batch_off_the_cpu_never_reaches_torchs_qr(monkeypatch):
    monkeypatch.setattr(torch.linalg, "qr", None)
    basis, triangle = decompositions.thin_qr(torch.ones(7, 5, 2, device="meta"))
    assert (basis.shape, triangle.shape, basis.device.type) == ((7, 5, 2), (7, 2, 2), "meta")


def test_eigh_is_given_no_batch_that_cuda_fails_on(monkeypatch):
    matrices = torch.randn(
        40_000, 2, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    whole, sizes = torch.linalg.eigh, []
    monkeypatch.setattr(torch.linalg, "eigh", lambda part: sizes.append(len(part)) or whole(part))
    torch.testing.assert_close(decompositions.eigh(matrices), tuple(whole(matrices)))
    assert max(sizes) < 32_000
