"""The former name of ``Findings``."""

from verify.policies.findings import Findings as Stress

__all__ = ["Stress"]
