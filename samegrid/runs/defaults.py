"""Settings in layers: the dataclasses' defaults, the problem's, a folder's, then the user's."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from samegrid.files.settings import build
from samegrid.runs.folder import RunFolder
from samegrid.runs.recipe import Recipe
from samegrid.runs.sizing import sized_defaults

if TYPE_CHECKING:
    from samegrid.model.problem import Problem


def defaults_for(document: Mapping[str, Any], folder: RunFolder | None = None) -> dict[str, Any]:
    """The problem's own ``recipe`` and ``verify`` defaults, which the user's settings override.

    A run that has begun keeps its own, whatever a new one would get.
    """
    if folder is None or not folder.config.exists():
        return sized_defaults(document)
    stored = folder.read_config()
    return {key: stored[key] for key in ("recipe", "verify") if stored.get(key)}


def recipe_for(problem: "Problem", given: Any = None, role: str | None = None) -> Recipe:
    """The problem's recipe. ``given`` may also be just the part for ``role``."""
    whole = isinstance(given, Recipe) or (isinstance(given, Mapping) and role in given)
    changes = given if given is None or role is None or whole else {role: given}
    return changed_recipe(defaults_for(problem.document()), changes)


def changed_recipe(defaults: Mapping[str, Any], given: Any) -> Recipe:
    """A ``Recipe`` stands as it is; a dict changes only what it names."""
    return build(Recipe, merged(defaults.get("recipe", {}), given), "recipe")


def merged(lower: Any, upper: Any) -> Any:
    """``upper`` over ``lower``, section by section. None changes nothing."""
    if not (isinstance(lower, Mapping) and isinstance(upper, Mapping)):
        return lower if upper is None else upper
    return dict(lower) | {
        key: merged(lower.get(key), value) if isinstance(value, Mapping) else value
        for key, value in upper.items()
    }
