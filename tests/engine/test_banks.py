from dataclasses import replace

import torch
from scipy import stats

from datamodules import BrownianDataModule
from samegrid.engine.banks import Bank, Shocks


def numbers(shocks, dates=11):
    uniforms, stream = shocks.stream(dates, 3)
    return torch.cat([uniforms[:, None], *stream], dim=1)


def test_a_path_depends_only_on_its_address():
    whole = Shocks(1, Bank.TEST, 2, 0, 1001)
    assert torch.equal(torch.cat([numbers(part) for part in whole.split(300)]), numbers(whole))
    assert torch.equal(
        torch.cat([numbers(whole.share(rank, 3)) for rank in range(3)]), numbers(whole)
    )
    assert torch.equal(numbers(whole, 4), numbers(whole)[:, :13])


def test_banks_steps_and_seeds_share_no_number():
    base = Shocks(5, Bank.TRAINING, 0, 0, 300)
    addresses = [replace(base, bank=bank, step=step) for bank in Bank for step in range(3)]
    addresses += [replace(base, seed=seed) for seed in (0, 6, 5 + 2**32)]
    drawn = torch.cat([numbers(address) for address in addresses]).flatten()
    assert len(drawn.unique()) == len(drawn)


def test_the_shocks_are_independent_standard_normals():
    drawn = numbers(Shocks(0, Bank.TEST, 0, 0, 20000))
    assert stats.kstest(drawn[:, 0], "uniform").pvalue > 1e-4
    assert stats.kstest(drawn[:, 1:].flatten(), "norm").pvalue > 1e-4
    # 561 correlations, each with a standard error of 1/√n: 5 of those has a chance of 3e-4.
    assert (torch.corrcoef(drawn.T) - torch.eye(34)).abs().max() < 5 / 20000**0.5


def test_the_datamodule_serves_each_bank_and_resumes_at_a_step():
    data = BrownianDataModule(seed=3, steps=range(41, 44), batch_paths=64, held_out_paths=100)
    assert list(data.train_dataloader()) == [
        Shocks(3, Bank.TRAINING, s, 0, 64) for s in (41, 42, 43)
    ]
    loaders = data.val_dataloader(), data.predict_dataloader(), data.test_dataloader()
    assert [batch.bank for loader in loaders for batch in loader] == [
        Bank.SELECTION,
        Bank.CALIBRATION,
        Bank.TEST,
    ]
