"""A run's ``config.yaml``, read as data. LightningCLI would build whatever it names."""

from pathlib import Path
from typing import Any

import yaml

from isi_lightning.datamodules import sampled
from isi_lightning.datamodules.base import PairDataModule
from isi_lightning.datamodules.ingest.conventions import as_stored
from isi_lightning.errors import InputError
from isi_lightning.runs import limits
from isi_lightning.runs.building import build
from isi_lightning.runs.layout import Layout, config_version
from isi_lightning.runs.storage import blaming, check_version
from isi_lightning.storage import plugins
from isi_lightning.storage.reading import file_size


def config_text(folder: Path) -> str:
    path = Layout(folder).config
    if not path.exists():
        raise InputError(f"{folder} has no config.yaml, so its data cannot be found")
    file_size(path, "YAML")
    version = config_version(path)
    if version is None and path.is_symlink():  # a report would quote a file of the user's
        raise InputError(f"{path} is a link to a file that is no run's config")
    check_version(version or 1, path)
    return path.read_text(encoding="utf-8", errors="replace")


def read_config(folder: Path) -> dict[str, Any]:
    path, text = Layout(folder).config, config_text(folder)
    try:
        # Aliases are measured before they are followed.
        size = limits.unpacked_size(yaml.compose(text, yaml.SafeLoader))
        limits.check_growth(size, len(text), path)
        config = yaml.safe_load(text)
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {' '.join(str(error).split())}") from None
    if not isinstance(config, dict) or "data" not in config:
        raise InputError(f"{path} does not describe the data")
    return config | {"data": as_stored(config["data"])}


def datamodule_of(config: dict[str, Any], folder: Path) -> PairDataModule:
    """Not yet set up. ``folder`` is where the config was read."""
    with blaming(Layout(folder).config):
        data = build(_beside(config["data"], folder), (PairDataModule,))
        paths = getattr(data, "n_paths", 0)
        limits.check_count("simulated frames", int(paths) * int(getattr(data, "n_frames", 0)))
        limits.check_count("simulated steps", int(paths) * int(getattr(data, "steps", 0)))
    return data


def _beside(stored: Any, folder: Path) -> Any:
    """Sampled data lie in their run's folder, and move with it."""
    own, kind = folder / sampled.FOLDER, plugins.class_path(sampled.SampledDataModule)
    if not (isinstance(stored, dict) and stored.get("class_path") == kind and own.is_dir()):
        return stored
    return stored | {"init_args": stored["init_args"] | {"folder": str(own)}}
