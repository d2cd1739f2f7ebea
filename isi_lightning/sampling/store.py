"""The sampler's files. A round counts once its own file exists, so a kill loses only that round."""

import json
import os
import shutil
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import torch

from isi_lightning.errors import InputError
from isi_lightning.runs.storage import (
    blaming,
    check_version,
    read_json,
    read_tensors,
    write_json,
    write_tensors,
)
from isi_lightning.runs.writer import refuse_links
from isi_lightning.sampling.tree import Tree

FORMAT_VERSION = 1


class Store:
    """``restarts.bin`` has the last frame of every run, whole, in the order of the tree's rows."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._setup, self._restarts = folder / "setup.json", folder / "restarts.bin"
        refuse_links(folder, self._restarts)

    @property
    def n_rounds(self) -> int:
        """Those that are complete. The first holds the user's starts."""
        count = 0
        while self._round(count).exists():
            count += 1
        return count

    def setup(self) -> dict[str, Any]:
        setup = read_json(self._setup, dict)
        check_version(setup.get("format_version"), self._setup)
        with blaming(self._setup):
            self._dtype, self._width = np.dtype(setup["dtype"]), int(setup["columns"])
            if self._dtype.kind not in "biuf" or self._width < 1:
                raise InputError("its frames are not rows of numbers")
        return setup

    def begin(self, setup: dict[str, Any], starts: np.ndarray) -> None:
        """In place of whatever was there."""
        for number in reversed(range(self.n_rounds)):
            self._round(number).unlink()
        form = {"dtype": starts.dtype.str, "columns": starts.shape[1]}
        write_json(self._setup, {"format_version": FORMAT_VERSION, **form, **setup})
        self.setup()
        self._restarts.write_bytes(b"")
        self.add_restarts(starts)

    def rounds(self) -> tuple[Tree, list[dict[str, Any]], dict[str, Any]]:
        """The runs, each round's record, and the last guide's state."""
        trees, records = [], []
        for path in map(self._round, range(self.n_rounds)):
            stored = read_tensors(path)
            check_version(stored.get("format_version"), path)
            with blaming(path):
                trees.append(Tree(*(stored["runs"][f.name].numpy() for f in fields(Tree))))
                records.append(json.loads(stored["record"]))
        return Tree.joined(trees), records, stored["guide"]

    def add_round(self, runs: Tree, record: dict[str, Any], guide: dict[str, Any]) -> None:
        with self._restarts.open("rb+") as file:
            os.fsync(file.fileno())
        arrays = {name: torch.from_numpy(values.copy()) for name, values in vars(runs).items()}
        content = {"runs": arrays, "record": json.dumps(record), "guide": guide}
        write_tensors(self._round(record["round"]), {"format_version": FORMAT_VERSION, **content})

    def add_restarts(self, frames: np.ndarray) -> None:
        with self._restarts.open("ab") as file:
            file.write(frames.astype(self._dtype).tobytes())

    def keep_restarts(self, count: int) -> None:
        """Drop those of a round that was cut short."""
        if self._restarts.stat().st_size < count * self._row_bytes:
            raise InputError(f"{self._restarts} is damaged: it holds fewer frames than the rounds")
        os.truncate(self._restarts, count * self._row_bytes)

    def restarts(self, rows: np.ndarray) -> np.ndarray:
        shape = self._restarts.stat().st_size // self._row_bytes, self._width
        if len(rows) and not 0 <= rows.min() <= rows.max() < shape[0]:
            raise InputError(f"{self._restarts} is damaged: it lacks frames that the rounds name")
        return np.array(np.memmap(self._restarts, self._dtype, "r", shape=shape)[rows])

    def free_bytes(self) -> int:
        return shutil.disk_usage(next(filter(Path.exists, self.folder.absolute().parents))).free

    @property
    def _row_bytes(self) -> int:
        return self._dtype.itemsize * self._width

    def _round(self, number: int) -> Path:
        return self.folder / f"round-{number:04}.pt"
