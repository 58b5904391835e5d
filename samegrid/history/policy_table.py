"""The reader of policy tables, at its earlier address."""

from samegrid.files.policy_table import PolicyTable, read_policy_table

__all__ = ["PolicyTable", "read_policy_table"]
