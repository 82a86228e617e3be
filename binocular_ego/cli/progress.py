"""A progress bar on a terminal, and a Ctrl-C that waits for the end of the frame."""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm


@contextmanager
def interruptible() -> Iterator[Callable[[], bool]]:
    """Gives a function that says whether to go on. A second signal stops at once."""
    stopping = False

    def on_signal(*_: Any) -> None:
        nonlocal stopping
        if stopping:
            raise KeyboardInterrupt
        stopping = True

    signals = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, on_signal) for number in signals}
    try:
        yield lambda: not stopping
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def progress(total: int | None, unit: str = "frame") -> Iterator[Callable[[], bool]]:
    """The same, and each call advances the bar."""
    with interruptible() as going, tqdm(total=total, unit=unit, disable=not sys.stderr.isatty(), leave=False) as bar:

        def proceed() -> bool:
            bar.update()
            return going()

        yield proceed
