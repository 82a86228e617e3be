"""Folders of results, whose files are replaced together so that two runs never mix."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from binocular_ego.errors import OutputError


@contextmanager
def replacing_results(folder: Path, last: str, stale: Iterable[str] = ()) -> Iterator[Path]:
    """An empty folder, whose files move into `folder` only if the block completes.

    `last` is the file that vouches for the rest, and `stale` are older results that go even if nothing replaces them.
    """
    try:
        with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as scratch:
            new, old = Path(scratch, "new"), Path(scratch, "old")
            new.mkdir()
            old.mkdir()
            try:
                yield new
            except OutputError as error:
                raise OutputError(str(error).replace(str(new), str(folder))) from None
            _swap(folder, new, old, last, stale)
    except OSError as error:
        raise OutputError(
            f"Cannot write in {folder}: {error.strerror}. Free some space or choose another place."
        ) from None


def _swap(folder: Path, new: Path, old: Path, last: str, stale: Iterable[str]) -> None:
    """All the old files leave before a new one comes, so not even a kill can leave some of each."""
    names = sorted((path.name for path in new.iterdir()), key=lambda name: (name == last, name))
    for name in names:
        if (folder / name).is_dir() and not (new / name).is_dir():
            raise OutputError(
                f"Cannot write {folder / name}: a folder has that name. Move it, or choose another place."
            )
    leaving = dict.fromkeys([*reversed(names), *(name for name in stale if (folder / name).is_file())])
    moves = [(folder / name, old / name) for name in leaving if os.path.lexists(folder / name)]
    moves += [(new / name, folder / name) for name in names]
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            source.rename(target)
    except BaseException:
        for source, target in reversed(begun):
            with suppress(FileNotFoundError):  # The last move may not have happened.
                target.rename(source)
        raise
