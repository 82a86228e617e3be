"""A progress bar on a terminal, a line while compiling, and a Ctrl-C that waits for the end of the frame."""

from __future__ import annotations

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

_PATIENCE = 2.5  # Seconds of compiling between two lines.


@contextmanager
def on_stop_signals(handler: Callable[..., Any]) -> Iterator[None]:
    """For Ctrl-C, a request to terminate and a closed terminal. Under nohup, the last stays ignored."""
    signals = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signals.append(signal.SIGHUP)
    is_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handler) for number in signals if is_main}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


@contextmanager
def interruptible() -> Iterator[Callable[[], bool]]:
    """Gives a function that says whether to go on. A second signal stops at once, as does one before any result."""
    stopping = has_results = False

    def on_signal(*_: Any) -> None:
        nonlocal stopping
        if stopping:
            raise KeyboardInterrupt
        stopping = True

    def going() -> bool:
        nonlocal has_results
        has_results = True
        return not stopping

    def before_compiling() -> None:
        if stopping and not has_results:
            raise KeyboardInterrupt

    with on_stop_signals(on_signal), _compiler_watched(before_compiling):
        yield going


@contextmanager
def progress(total: int | None, unit: str = "frame") -> Iterator[Callable[[], bool]]:
    """The same, and each call advances the bar."""
    from tqdm import tqdm  # Every command loads this module, and few have a bar.

    with interruptible() as going, tqdm(total=total, unit=unit, disable=not sys.stderr.isatty(), leave=False) as bar:

        def proceed() -> bool:
            bar.update()
            return going()

        yield proceed


def compiling_shown() -> AbstractContextManager[None]:
    """Says how far the compiler is, if it takes long."""
    due: float | None = None

    def show() -> None:
        nonlocal due
        if due and time.monotonic() > due:
            from tqdm import tqdm

            from binocular_ego.compiled.warm_up import state

            tqdm.write(f"Compiling for this computer, on the first run only{state()}", file=sys.stderr)
        if not due or time.monotonic() > due:
            due = time.monotonic() + _PATIENCE

    return _compiler_watched(show)


@contextmanager
def _compiler_watched(watcher: Callable[[], None]) -> Iterator[None]:
    """A command with no kernels has not loaded the compiler, and need not."""
    watchers = getattr(sys.modules.get("binocular_ego.compiled.cache"), "watchers", [])
    watchers.append(watcher)
    try:
        yield
    finally:
        watchers.remove(watcher)
