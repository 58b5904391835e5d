"""Sharing work among the processes of one job, over torch.distributed."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

from torch import Tensor, distributed

from samegrid.errors import Failure, InputError
from samegrid.jobs import ON_EVERY_RANK
from samegrid.jobs.devices import own_device as own_device
from samegrid.jobs.progress import progress_bar

Item = TypeVar("Item")
Result = TypeVar("Result")

_sharing: ContextVar[bool] = ContextVar("sharing", default=False)


def rank() -> int:
    return distributed.get_rank() if count() > 1 else 0


def count() -> int:
    return (
        distributed.get_world_size() if distributed.is_initialized() and not _sharing.get() else 1
    )


def total(values: Tensor) -> Tensor:
    """The sum over ranks, without a gradient."""
    values = values.detach().clone()
    if count() > 1:
        distributed.all_reduce(values)
    return values


def shared_map(
    function: Callable[[Item], Result], items: Sequence[Item], progress: str | None = None
) -> list[Result]:
    """``[function(item) for item in items]`` on every rank, each computing its share.

    The results come back in order, so whatever is built from them does not depend on the number
    of ranks. An error on one rank is raised on all. Inside ``function`` a rank is on its own.
    """
    # Dealt back and forth, which balances items whose cost falls steadily.
    own = [i for i in range(len(items)) if i % (2 * count()) in (rank(), 2 * count() - 1 - rank())]
    done: dict[int, Any] = {}
    with progress_bar(progress, len(own)) as bar:
        for index in own:
            before = _sharing.set(True)
            try:
                done[index] = function(items[index])
            except (InputError, Failure) as error:
                done[index] = error
                break
            finally:
                _sharing.reset(before)
            bar.update()
    if count() > 1:
        parts: list[Any] = [None] * count()
        distributed.all_gather_object(parts, done)
        done = {index: result for part in parts for index, result in part.items()}
    results = [done[index] for index in sorted(done)]
    for result in results:
        if isinstance(result, InputError | Failure):
            if count() > 1:
                result.add_note(ON_EVERY_RANK)
            raise result
    return results


def on_first(function: Callable[[], Result]) -> Result:
    """Run on rank 0 only; every rank waits, and gets its result or its error."""
    return shared_map(lambda _: function(), [None])[0]
