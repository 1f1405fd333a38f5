"""Monte-Carlo runs of a function over a grid, on joblib."""

import itertools
import os
import pickle
import secrets
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from numbers import Integral
from pathlib import Path
from typing import Any

import cloudpickle
import joblib
from joblib.externals.loky.process_executor import TerminatedWorkerError
from tqdm.auto import tqdm

from fpkit.errors import DataError, OptionError
from fpkit.sweeps.fingerprint import fingerprint
from fpkit.threads import block_parallelism

CHECKPOINT_VERSION = 1

Setting = dict[str, Any]
#: What a point returned, or the error that it raised.
Outcome = tuple[Any, str | None]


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

    BLAS runs on one thread at each point, so the results do not depend on the number of workers
    as long as the function takes its randomness from its arguments.

    Parameters
    ----------
    function : callable
        Returns a dict of results, or one value.
    grid : mapping or iterable of mappings
        Each argument's values, of which all combinations are run; or the settings themselves.
    seeds : int or iterable of int, optional
        Run every setting with each of these as the argument ``seed``; a number n means 0 to n − 1.
    n_jobs : int, optional
        Worker processes: one for each core by default, and 1 runs in this process.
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
    store = None if checkpoint is None else _Store(Path(checkpoint), function, settings)
    outcomes = store.load() if store else {}
    pending = {k: setting for k, setting in enumerate(settings) if k not in outcomes}
    backend = nullcontext() if client is None else joblib.parallel_config("dask", client=client)
    with backend, tqdm(total=len(settings), initial=len(outcomes), disable=not progress) as bar:
        for number, outcome in _run(function, pending, n_jobs or -1):
            outcomes[number] = outcome
            if store and outcome[1] is None:
                store.save(number, outcome[0])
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
    if clash := {"error", *["seed"] * (seeds is not None)} & {key for s in settings for key in s}:
        raise OptionError(f"The grid has the key {clash.pop()!r}, which the sweep sets itself.")
    if seeds is None:
        return [dict(setting) for setting in settings]
    seeds = range(int(seeds)) if isinstance(seeds, Integral) else list(seeds)
    return [{**setting, "seed": seed} for setting in settings for seed in seeds]


def _run(
    function: Callable[..., Any], pending: dict[int, Setting], n_jobs: int
) -> Iterator[tuple[int, Outcome]]:
    """Outcomes as they finish. After a worker dies, points run singly until one kills it again."""
    singly = False
    while pending:
        batch = list(pending.items())[: 1 if singly else None]
        parallel = joblib.Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
        try:
            for number, payload, error in parallel(
                joblib.delayed(_point)(function, *p) for p in batch
            ):
                del pending[number]
                yield number, (None if error else pickle.loads(payload), error)
        except TerminatedWorkerError:
            if singly:
                del pending[batch[0][0]]
                yield batch[0][0], (None, "the worker died: it crashed, or ran out of memory")
            singly = not singly


def _point(
    function: Callable[..., Any], number: int, setting: Setting
) -> tuple[int, bytes, str | None]:
    """The result is pickled here, so that one which cannot be sent spoils its own point only."""
    try:
        with block_parallelism(1):
            return number, cloudpickle.dumps(function(**setting)), None
    except (Exception, SystemExit) as error:
        return number, b"", f"{type(error).__name__}: {error}"


def _record(setting: Setting, result: Any, error: str | None) -> dict[str, Any]:
    """A result whose name is taken by the setting, or by "error", gets the prefix "result_"."""
    results = {} if error else result if isinstance(result, Mapping) else {"value": result}
    taken = {*setting, "error"}
    return {
        **setting,
        **{f"result_{k}" if k in taken else k: v for k, v in results.items()},
        "error": error,
    }


class _Store:
    """One file for each finished point, named by the fingerprints of function and setting."""

    def __init__(self, folder: Path, function: Callable[..., Any], settings: list[Setting]) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            (probe := folder / f".{secrets.token_hex(8)}").touch()
            probe.unlink()
        except OSError as error:
            raise DataError(
                f"The checkpoint folder {folder} cannot be written ({error.strerror})."
            ) from None
        prefix = fingerprint(function)
        self.paths = [folder / f"{prefix}-{fingerprint(setting)}.pkl" for setting in settings]

    def load(self) -> dict[int, Outcome]:
        found: dict[int, Outcome] = {}
        for number, path in enumerate(self.paths):
            try:
                version, result = pickle.loads(path.read_bytes())
            except Exception:  # missing or damaged: the point runs again
                continue
            if version == CHECKPOINT_VERSION:
                found[number] = result, None
        return found

    def save(self, number: int, result: Any) -> None:
        temporary = self.paths[number].with_name(f".{secrets.token_hex(8)}")
        with open(temporary, "wb") as file:
            cloudpickle.dump((CHECKPOINT_VERSION, result), file)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(self.paths[number])
