"""From Hydra's configs and the user's overrides to checked settings."""

import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from samegrid.errors import InputError, suggestion
from samegrid.files.settings import build, within
from samegrid.files.unmodelled import unmodelled
from samegrid.runs.recipe import Recipe
from verify.settings import MAX_SEED, Settings, Tolerance
from verify.tracking import TrackingSettings
from verify.tracking.settings import LONGEST_TAG


@dataclass(frozen=True)
class Hardware:
    accelerator: Literal["auto", "cpu", "cuda", "gpu"] = "auto"
    # Processes on each node; if absent, one, or one a core for a large job on CPUs.
    devices: int | None = within(1, 64, None)
    num_nodes: int = within(1, 4096, 1)


@dataclass(frozen=True)
class Config:
    seed: int = within(0, MAX_SEED, 0)
    trainer: Hardware = Hardware()
    recipe: Recipe = Recipe()
    verify: Settings = Settings()
    tolerance: Tolerance = Tolerance()
    wandb: TrackingSettings = TrackingSettings()

    @property
    def seeded_verify(self) -> Settings:
        return self.verify if self.verify.seed is not None else replace(self.verify, seed=self.seed)

    def grouped(self, title: str, identity: Any) -> "Config":
        """This config with a W&B group: a valid artifact name, the same for the same run."""
        # Without the unset keys, so that a run keeps its group when a release adds one.
        recipe = asdict(self.recipe, dict_factory=_without_unset)
        digest = hashlib.sha256(json.dumps([identity, self.seed, recipe]).encode())
        group = self.wandb.group or f"{title[:60]}-{digest.hexdigest()[:8]}"
        return replace(
            self, wandb=replace(self.wandb, group=re.sub(r"[^A-Za-z0-9_.-]", "_", group))
        )

    def tagged(self, tag: str) -> "Config":
        tag = re.sub(r"[^\w.:-]", "_", tag)[:LONGEST_TAG]
        tags = tuple(dict.fromkeys(filter(None, [*self.wandb.tags, tag])))
        return replace(self, wandb=replace(self.wandb, tags=tags))


def compose_config(overrides: Sequence[str], defaults: dict[str, Any] | None = None) -> Config:
    return build(Config, compose_values(overrides, defaults), "")


def compose_values(
    overrides: Sequence[str], defaults: dict[str, Any] | None = None
) -> dict[str, Any]:
    """Hydra's composition as plain data. ``defaults`` lie under its groups and the overrides."""
    for override in overrides:
        if parse_override(override).is_sweep_override():
            raise InputError(f"{override} is a sweep. Add --multirun, or give one value.")
    # Checked first, so that a stored config cannot hand Hydra an interpolation.
    ConfigStore.instance().store("settings", _plain(build(Config, defaults or {}, "")))
    with initialize_config_module("conf", version_base="1.3"):
        try:
            values = OmegaConf.to_container(compose("config", list(overrides)), resolve=True)
        except MissingConfigException as error:
            wanted = str(error.missing_cfg_file).rpartition("/")
            hint = suggestion(wanted[2], error.options or [])
            raise InputError(f"there is no {wanted[0]} called {wanted[2]!r}. {hint}") from None
        except (HydraException, OmegaConfBaseException) as error:
            message = str(error).splitlines()[0]
            if unknown := re.match(r"Could not override '(.*?)'", message):
                known = [*_keys(asdict(Config())), "budget", "recipe", "problem.risk_aversion"]
                missing = unmodelled(unknown[1].rpartition(".")[2], known)
                message = f"unknown key {unknown[1]}. {missing or suggestion(unknown[1], known)}"
            raise InputError(message) from None
    assert isinstance(values, dict)
    return {str(key): value for key, value in values.items()}


def later_config(stored: dict[str, Any], overrides: Sequence[str]) -> Config:
    """A finished run's settings under new overrides. The stored ones never pass through Hydra."""
    values = _plain(build(Config, stored, ""))
    for text in overrides:
        override = parse_override(text)
        key = override.key_or_group
        if key.split(".")[0] in ("recipe", "problem", "budget"):
            raise InputError(f"{key} is fixed by training. Start a new run to change it.")
        composed = compose_values([text])
        *sections, name = ("verify.seed" if key == "seed" else key).split(".")
        target = values
        for section in sections:
            target = target.setdefault(section, {})
        for part in key.split("."):
            composed = composed.get(part)  # type: ignore[assignment]
        if isinstance(composed, dict):
            raise InputError(f"override one key of {key} at a time, as in {key}.KEY=VALUE.")
        target[name] = composed
    return build(Config, values, "")


def parse_override(text: str) -> Any:
    try:
        return OverridesParser.create().parse_override(text)
    except HydraException:
        raise InputError(f"{text!r} is not an override. Write KEY=VALUE, as in seed=3.") from None


def _without_unset(entries: list[tuple[str, Any]]) -> dict[str, Any]:
    return {key: value for key, value in entries if value is not None}


def _plain(config: Config) -> dict[str, Any]:
    return dict(json.loads(json.dumps(asdict(config))))


def _keys(values: dict[str, Any], prefix: str = "") -> list[str]:
    return [
        key
        for name, value in values.items()
        for key in (
            _keys(value, f"{prefix}{name}.") if isinstance(value, dict) else [prefix + name]
        )
    ]
