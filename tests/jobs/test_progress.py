"""On a clock of the test's own."""

import sys
from types import SimpleNamespace

import pytest

from samegrid.jobs import progress
from samegrid.jobs.forecast import date_work


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    return clock


def simulate(clock, dates):
    """A job of one item: 5 s of start-up, then a date a second."""
    clock.now += 5
    with progress.expecting(dates * date_work(1000), 0.0), progress.progress_bar("residual", 1):
        for _ in range(dates + 1):
            progress.simulated(1000)
            clock.now += 1


def test_a_log_gets_an_early_estimate_and_then_plain_lines_that_move_inside_one_item(clock, capsys):
    simulate(clock, 3610)
    printed = capsys.readouterr()
    lines = printed.err.splitlines()
    assert lines[0] == "progress: 0.3% after 15 s, about 60 min left; residual 0/1"
    shares = [float(line.split()[1].rstrip("%")) for line in lines]
    assert shares == sorted(set(shares)) and 30 < len(lines) < 70
    assert "\r" not in printed.err and "\x1b" not in printed.err and not printed.out


def test_a_short_job_and_a_silenced_one_print_nothing(clock, capsys):
    simulate(clock, 8)
    with progress.no_progress():
        simulate(clock, 100)
    assert capsys.readouterr().err == ""


def test_a_terminal_gets_bars_and_the_estimate(clock, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    simulate(clock, 610)
    printed = capsys.readouterr().err
    assert "\rresidual:" in printed and "about 10 min left" in printed


def test_a_bar_alone_gives_lines_with_its_figures(clock, capsys):
    with progress.progress_bar("training the dual", 4, 1) as bar:
        for _ in range(3):
            clock.now += 8
            bar.set_postfix({"residual": "1e-6"})
            bar.update()
    assert capsys.readouterr().err == "progress: training the dual 3/4, residual 1e-6\n"


def test_a_small_batch_of_many_assets_is_not_counted_as_mostly_overhead():
    assert date_work(64, 2) > 0.2 * date_work(1024, 2)
    assert date_work(64, 500) == pytest.approx(date_work(1024, 500) / 16, rel=0.2)


def test_a_job_that_outlasts_its_plan_claims_no_time(clock, capsys):
    with progress.expecting(1.0, 0.0):
        for clock.now in (0, 20):
            progress.simulated(1000)
    assert capsys.readouterr().err == "progress: still working after 20 s\n"
