import torch

from samegrid import Problem
from samegrid.model.rows import rows_of
from samegrid.model.synthetic import synthetic_problem


def test_skipping_the_bounds_zeros_gives_the_matrix_products():
    limits = Problem.from_document(synthetic_problem(60, position_limit=0.05)).constraints
    rows, matrix = rows_of(limits, torch.device("cpu")), torch.tensor(limits.linear)
    generator = torch.Generator().manual_seed(0)
    weights = torch.randn(5, 60, dtype=torch.float64, generator=generator)
    multipliers = torch.rand(5, len(matrix), dtype=torch.float64, generator=generator)
    torch.testing.assert_close(rows.combination(multipliers), multipliers @ matrix)
    slack = (rows.limits - weights @ matrix.T) / rows.scales
    torch.testing.assert_close(rows.slack(weights, None), slack)
