"""Ctrl-C and SIGTERM, held back until the state can be saved."""

import os
import signal
import threading
from contextlib import suppress
from types import FrameType
from typing import Any

_NOTICE = b"\nStopping after this outer iteration. Ctrl-C again stops at once.\n"


class Interrupted(SystemExit):
    """A signal ended the fit, after a checkpoint. The status is a shell's: 128 + its number."""


class HeldSignals:
    """Replaces Lightning's SIGTERM handler, whose broadcast can land inside another collective."""

    def __init__(self) -> None:
        self.received = 0
        self._announce = False
        self._before: dict[int, Any] = {}

    def hold(self, announce: bool) -> None:
        self.received, self._announce = 0, announce
        if threading.current_thread() is threading.main_thread():
            self._before = {
                number: signal.signal(number, self._note)
                for number in (signal.SIGINT, signal.SIGTERM)
            }

    def release(self) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)
        self._before = {}

    def _note(self, number: int, frame: FrameType | None) -> None:
        if self.received and number == signal.SIGINT:
            raise KeyboardInterrupt
        if self._announce and not self.received:
            with suppress(OSError):
                os.write(2, _NOTICE)  # print is not safe in a handler
        self.received = number
