"""Each round as a line in the terminal, and as points in TensorBoard."""

import time
from pathlib import Path
from typing import Any

from isi_lightning.datamodules.quoting import listing
from isi_lightning.datamodules.readers.units import show_time
from isi_lightning.sampling.observer import Observer
from isi_lightning.views import wording


def description(observer: Observer, n_starts: int, budget: float, dt: float, unit: str) -> str:
    engine, names = observer.engine, observer.encoder.feature_names
    where = f" on {engine.platform}" if hasattr(engine, "platform") else ""
    rows = {
        "Engine": f"{type(engine).__name__}{where}, a frame every {show_time(dt, unit)}",
        "Starts": f"{n_starts:,}",
        "Features": f"{len(names):,}: {listing(names, 6)}",
        "Budget": show_time(budget, unit),
    }
    return "\n".join(f"{name + ':':<10} {text}" for name, text in rows.items())


class RoundLog:
    """``first`` is the first round to come. TensorBoard forgets what it had from there on."""

    def __init__(
        self, folder: Path, first: int, budget: float, time_unit: str, is_printed: bool
    ) -> None:
        from torch.utils.tensorboard import SummaryWriter

        self.writer = SummaryWriter(str(folder), purge_step=first)
        self.budget, self.time_unit, self.is_printed = budget, time_unit, is_printed
        self._started = time.monotonic()

    def __call__(self, record: dict[str, Any]) -> None:
        scalars = {name: record[name] for name in ("simulated_time", "dropped", "arrivals", "rate")}
        scalars |= dict(zip(("rate_low", "rate_high"), record["rate_interval"] or (), strict=False))
        for name, value in scalars.items():
            if value is not None:
                self.writer.add_scalar(f"sampling/{name}", value, record["round"])
        self.writer.flush()
        if self.is_printed:
            print(self._line(record), flush=True)

    def close(self) -> None:
        self.writer.close()

    def _line(self, record: dict[str, Any]) -> str:
        state = "linked; the weights are settling" if record["is_weighted"] else "exploring"
        if record["rate"]:
            state = f"rate {wording.rate(record['rate'], self.time_unit, record['rate_interval'])}"
        spent = wording.time(record["simulated_time"], self.time_unit)
        dropped = f"; {record['dropped']:,} runs dropped" * bool(record["dropped"])
        return (
            f"Round {record['round']:3}  {time.monotonic() - self._started:5.0f} s  "
            f"{record['simulated_time'] / self.budget:4.0%} ({spent})  {state}{dropped}"
        )
