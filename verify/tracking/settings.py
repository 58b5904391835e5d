"""Where W&B records go, and under which names."""

import hashlib
from dataclasses import dataclass
from typing import ClassVar, Literal

from samegrid.errors import InputError
from samegrid.files.settings import Checked, within

_LONGEST_NAME, LONGEST_TAG = 128, 64


@dataclass(frozen=True)
class TrackingSettings(Checked):
    key: ClassVar[str] = "wandb"

    mode: Literal["offline", "online", "off", "disabled"] = "offline"
    project: str = "samegrid"
    entity: str | None = None
    group: str | None = None  # one for each run folder if absent
    name: str | None = None  # the group's if absent; in a sweep, what differs
    tags: tuple[str, ...] = ()
    # Seconds to wait for W&B once the job is done; if absent, as long as the upload moves.
    timeout: float | None = within(0.1, 3600, None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(len(tag) > LONGEST_TAG for tag in self.tags):
            raise InputError(f"each of wandb.tags may have at most {LONGEST_TAG} characters.")
        valid = len(self.project) <= _LONGEST_NAME and not set(self.project) & set("/\\#?%:")
        if self.mode == "online" and not valid:
            raise InputError(
                f"wandb.project must have at most {_LONGEST_NAME} characters, and none of "
                f"/ \\ # ? % :. It is {self.project!r}. A team goes in wandb.entity."
            )


def short_name(group: str, suffix: str = "") -> str:
    """Within W&B's limit. Long groups that differ only at their ends keep different names."""
    if len(group + suffix) <= _LONGEST_NAME:
        return group + suffix
    suffix = f"-{hashlib.sha256(group.encode()).hexdigest()[:8]}{suffix}"
    return group[: _LONGEST_NAME - len(suffix)] + suffix
