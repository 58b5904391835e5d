"""How long a job has left, from the pace at which it simulates dates."""

_OVERHEAD_PATHS = 256  # a date costs about this many paths, however few it has
_NARROW = 20  # past so many shocks a path, the paths grow dearer and the overhead does not
_LEAST_SECONDS = 2.0  # of simulating, before a pace is believed


def date_work(paths: float, width: int = 1) -> float:
    """The cost of one date on ``paths`` paths of ``width`` shocks each, in paths."""
    return paths + _OVERHEAD_PATHS * _NARROW / max(width, _NARROW)


class Forecast:
    def __init__(self, started: float) -> None:
        self.started = started
        self.first_date: float | None = None
        self.done = self.total = 0.0

    def expect(self, work: float) -> None:
        self.total = self.done + work

    def advance(self, work: float, now: float) -> None:
        if self.first_date is None:
            self.first_date = now  # start-up says nothing of the pace
        else:
            self.done += work

    def outlook(self, now: float) -> str | None:
        """Such as ``12.5% after 45 s, about 5 min left``; None while there is no pace."""
        if self.first_date is None or not self.done or now - self.first_date < _LEAST_SECONDS:
            return None
        spent = _duration(now - self.started)
        if self.done >= self.total:
            return f"still working after {spent}"
        left = (self.total - self.done) * (now - self.first_date) / self.done
        return f"{self.done / self.total:.1%} after {spent}, about {_duration(left)} left"


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(1, seconds):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
