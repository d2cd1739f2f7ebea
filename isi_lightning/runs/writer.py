"""Writing a run folder, so that a kill at any moment leaves one that can be resumed."""

import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from isi_lightning.errors import InputError
from isi_lightning.runs.layout import CONFIG_HEADER, Layout, config_version
from isi_lightning.runs.lock import lock
from isi_lightning.runs.storage import (
    FORMAT_VERSION,
    check_version,
    read_json,
    write_json,
    write_tensors,
)
from isi_lightning.storage.atomic import PARTIAL_FILES, whole_file, write_whole


def is_finished(layout: Layout) -> bool:
    """False too for a run that a limit of the Trainer's cut short, which can go on."""
    if not layout.summary.exists():
        return False
    summary = read_json(layout.summary, dict)
    check_version(summary.get("format_version"), layout.summary)
    return bool(summary.get("finished", True))


def refuse_if_taken(layout: Layout) -> None:
    if is_finished(layout):
        raise InputError(
            f"{layout.folder} holds a finished run. Choose another --out, or pass --overwrite"
        )
    if layout.holds_run():
        raise InputError(
            f"{layout.folder} holds an unfinished run. Continue it with --resume, "
            "choose another --out, or pass --overwrite"
        )
    if layout.config.exists() and config_version(layout.config) is None:
        raise InputError(
            f"the run would replace {layout.config}. Choose another --out, or pass --overwrite"
        )


def refuse_links(*paths: Path) -> None:
    """Writing and clearing would follow them out of the folder that the user named."""
    if link := next(filter(Path.is_symlink, paths), None):
        raise InputError(
            f"{link} is a link to {link.readlink()}, and nothing is written through one. "
            "Remove it, or put a copy in its place"
        )


def write_config(layout: Layout, config: str) -> None:
    write_whole(layout.config, f"{CONFIG_HEADER}{FORMAT_VERSION}\n{config}")


class Writer:
    """Nothing in the folder is lost before :meth:`begin`, so bad input costs nothing."""

    def __init__(self, layout: Layout) -> None:
        refuse_links(layout.last.parent, layout.tensorboard, *layout.tensorboard.glob("*"))
        self.layout = layout
        self.begun = False
        self._old_logs = layout.logs()
        folders = [layout.tensorboard, layout.folder, *layout.folder.parents]
        self._new_folders = [folder for folder in folders if not folder.exists()]
        self._lock: int | None = None

    def open(self) -> None:
        try:
            self.layout.folder.mkdir(parents=True, exist_ok=True)
            self._lock = lock(self.layout.folder)
        except OSError as error:
            raise InputError(f"cannot write to {self.layout.folder}: {error.strerror}") from None

    def begin(self, config: str | None, continuing: bool) -> None:
        """Clear what the new results would contradict, the summary first."""
        layout = self.layout
        stale = [*layout.results(), *layout.derived(), *layout.folder.glob(PARTIAL_FILES)]
        stale += [*layout.last.parent.glob(PARTIAL_FILES), *layout.left_by_lightning()]
        if not continuing:
            stale += [layout.previous, layout.last, *self._old_logs]
            stale += [layout.config] if config_version(layout.config) else []
        for path in stale:
            path.unlink(missing_ok=True)
        if config is not None:
            write_config(layout, config)
        self.begun = True

    def keep_last_checkpoint(self) -> None:
        with whole_file(self.layout.previous) as partial:
            shutil.copyfile(self.layout.last, partial)

    def results(self, entry: dict[str, Any]) -> None:
        records = ("summary", "history")
        write_tensors(self.layout.solution, {k: v for k, v in entry.items() if k not in records})
        write_json(self.layout.history, entry["history"])
        write_json(self.layout.summary, entry["summary"])

    def close(self) -> None:
        """A fit that never began leaves no trace."""
        if not self.begun and self._lock is not None:
            with suppress(OSError):
                logs: list[Path] = [*self.layout.logs() - self._old_logs]
                if self.layout.tensorboard in self._new_folders:
                    logs += self.layout.tensorboard.glob("hparams.yaml")
                for path in logs:
                    path.unlink()
                for folder in filter(Path.exists, self._new_folders):
                    folder.rmdir()
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None
