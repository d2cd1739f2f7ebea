"""Whether a folder may be sampled into, and by one job at a time."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from isi_lightning.datamodules import sampled
from isi_lightning.errors import InputError
from isi_lightning.runs.layout import Layout
from isi_lightning.runs.lock import lock
from isi_lightning.runs.writer import Writer, refuse_if_taken, refuse_links
from isi_lightning.sampling.store import Store


def is_resumed(layout: Layout, store: Store, resume: bool, overwrite: bool) -> bool:
    if resume and overwrite:
        raise InputError("choose --resume or --overwrite, not both")
    refuse_links(layout.last.parent, layout.tensorboard, *layout.tensorboard.glob("*"))
    if layout.folder.exists() and not layout.folder.is_dir():
        raise InputError(f"{layout.folder} is a file, and the run needs a folder")
    if store.n_rounds and not (resume or overwrite):
        raise InputError(
            f"{layout.folder} holds sampled runs. Go on with --resume, choose another --out, or "
            "pass --overwrite"
        )
    if not (overwrite or store.n_rounds):
        if resume and layout.holds_run():
            raise InputError(f"{layout.folder} holds a run that isi sample did not make")
        refuse_if_taken(layout)
        if any(store.folder.glob("[!.]*")) and not (store.folder / "setup.json").exists():
            raise InputError(f"the run would write in {store.folder}: choose another --out")
    return bool(resume and store.n_rounds)


@contextmanager
def alone_in(folder: Path) -> Iterator[None]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to {folder.parent}: {error.strerror}") from None
    descriptor = lock(folder)
    try:
        yield
    finally:
        if descriptor is not None:
            os.close(descriptor)


def clear(layout: Layout, continuing: bool) -> None:
    """The results that more runs would contradict, and the curves of another sampling."""
    writer = Writer(layout)
    writer.open()
    try:
        writer.begin(None, continuing=False)
    finally:
        writer.close()
    if not continuing:
        for path in (layout.tensorboard / sampled.FOLDER).glob("events.out.tfevents.*"):
            path.unlink()
