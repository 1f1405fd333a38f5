"""Monte-Carlo runs of a function over a grid."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from numbers import Integral
from pathlib import Path
from typing import Any

from tqdm import tqdm

from fpkit.errors import OptionError
from fpkit.sweeps.checkpoints import Checkpoints
from fpkit.sweeps.parcels import Setting
from fpkit.sweeps.workers import outcomes_of


def sweep(
    function: Callable[..., Any],
    grid: Mapping[str, Any] | Iterable[Mapping[str, Any]],
    *,
    seeds: int | Iterable[int] | None = None,
    n_jobs: int | None = None,
    client: Any = None,
    checkpoint: str | Path | None = None,
    progress: bool = True,
) -> list[dict[str, Any]]:
    """Call ``function(**setting)`` at every point of a grid, in parallel.

    Each point gets its own copy of the function and the setting, and one BLAS thread. So the
    results do not depend on the number of workers, as long as the function takes its randomness
    from its arguments.

    Parameters
    ----------
    function : callable
        Returns a dict of results, or one value.
    grid : mapping or iterable of mappings
        Each argument's values, of which all combinations are run; or the settings themselves.
    seeds : int or iterable of int, optional
        Run every setting with each of these as the argument ``seed``; a number n means 0 to n − 1.
    n_jobs : int, optional
        Workers; 1 runs in this process. By default as many as ``joblib.parallel_config`` says, or
        else one for each core. That also chooses their backend.
    client : distributed.Client, optional
        Run on this Dask cluster. ``joblib.parallel_config(backend="dask")`` works too.
    checkpoint : str or Path, optional
        A folder in which each finished point is kept, and from which a later sweep of the same
        function takes it. Its files are pickles: use only folders that you trust.
    progress : bool
        Show a progress bar.

    Returns
    -------
    list of dict
        One record for each point, in the grid's order, ready for ``pandas.DataFrame``. It holds
        the setting, the results (under ``"value"`` if they were no dict) and ``"error"``, which
        is None unless the point failed. Failures also raise one warning.
    """
    if not callable(function):
        raise OptionError(f"function must be callable, not {function!r}.")
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise OptionError(f"n_jobs must be a whole number other than 0, not {n_jobs!r}.")
    settings = _settings(grid, seeds)
    store = None if checkpoint is None else Checkpoints(Path(checkpoint), function, settings)
    kept = store.load() if store else {}
    outcomes: dict[int, tuple[Any, str | None]] = {k: (result, None) for k, result in kept.items()}
    pending = {k: setting for k, setting in enumerate(settings) if k not in kept}
    with (
        tqdm(total=len(settings), initial=len(kept), disable=not progress) as bar,
        closing(outcomes_of(function, pending, n_jobs, client)) as finished,
    ):
        for number, result, error in finished:
            outcomes[number] = result, error
            if store and error is None:
                store.save(number, result)
            bar.update()
    records = [_record(setting, *outcomes[k]) for k, setting in enumerate(settings)]
    if failed := [k for k, record in enumerate(records) if record["error"]]:
        first = f"{settings[failed[0]]}: {records[failed[0]]['error']}"
        warnings.warn(
            f"{len(failed)} of {len(records)} points failed, the first at {first}", stacklevel=2
        )
    return records


def _settings(grid: Any, seeds: Any) -> list[Setting]:
    if isinstance(grid, Mapping):
        axes = [
            v if isinstance(v, Iterable) and not isinstance(v, str) else [v] for v in grid.values()
        ]
        grid = [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]
    settings = list(grid) if isinstance(grid, Iterable) else [grid]
    if not all(isinstance(setting, Mapping) for setting in settings):
        raise OptionError("grid must map each argument to its values, or be a list of settings.")
    if unnamed := [key for setting in settings for key in setting if not isinstance(key, str)]:
        raise OptionError(f"The grid has the key {unnamed[0]!r}; expected an argument's name.")
    if clash := {"error", *["seed"] * (seeds is not None)} & {key for s in settings for key in s}:
        raise OptionError(f"The grid has the key {clash.pop()!r}, which the sweep sets itself.")
    if seeds is None:
        return [dict(setting) for setting in settings]
    seeds = range(int(seeds)) if isinstance(seeds, Integral) else list(seeds)
    return [{**setting, "seed": seed} for setting in settings for seed in seeds]


def _record(setting: Setting, result: Any, error: str | None) -> dict[str, Any]:
    """A result whose name is taken by the setting, or by "error", gets the prefix "result_"."""
    results = {} if error else result if isinstance(result, Mapping) else {"value": result}
    taken = {*setting, "error"}
    return {
        **setting,
        **{f"result_{k}" if k in taken else k: v for k, v in results.items()},
        "error": error,
    }
