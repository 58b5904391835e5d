"""A life's rule is walked twice, for the split of its loss, also where predictors go far."""

from lives import THREE_ASSETS, short_life

import verify
from lightning_modules import train

SMALL = {"paths": 256, "calibration_paths": 64, "states": 0, "baseline_paths": 0}


def test_a_searched_rule_is_certified_and_split_in_a_market_with_a_predictor():
    problem = short_life(market=THREE_ASSETS, horizon=2.0, steps=2, cash_flows=None)
    run = train(problem, None, {"dual": {"steps": 0}, "selection_paths": 16})
    certificate = verify.certify(run, [0.3, 0.1, 0.1], spending="percent=5%", settings=SMALL)
    assert certificate.loss_percent.lower > 0 and certificate.loss_split["spending"].mean > 0
