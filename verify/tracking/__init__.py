"""W&B records. The client runs in a process of its own, so it can never fail or stall a job."""

from verify.tracking.settings import TrackingSettings
from verify.tracking.tracker import Tracker

__all__ = ["Tracker", "TrackingSettings"]
