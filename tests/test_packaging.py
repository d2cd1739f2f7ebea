import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import numpy as np
import pytest
from cli_support import double_well, summary

ROOT = Path(__file__).parents[1]
FOLDERS = ("isi_lightning", "datamodules", "callbacks", "configs")


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A copy of the checkout, its wheel, and that wheel installed, all without a network."""
    home = tmp_path_factory.mktemp("packaging")
    for name in FOLDERS:
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / name, home / "checkout" / name, ignore=ignore)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, home / "checkout")
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([*pip, "wheel", *offline, "-w", home, home / "checkout"], check=True)
    (wheel,) = home.glob("*.whl")
    subprocess.run([*pip, "install", *offline, "--target", home / "site", wheel], check=True)
    return home


def python(built, *words, cwd):
    """``-S`` keeps the editable install's hooks out, but the dependencies stay."""
    path = os.pathsep.join([str(built / "site"), sysconfig.get_path("purelib")])
    command = [sys.executable, "-S", *words]
    environment = os.environ | {"PYTHONPATH": path}
    result = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_the_wheel_holds_every_file_under_one_name(built):
    with zipfile.ZipFile(next(built.glob("*.whl"))) as wheel:
        shipped = {name for name in wheel.namelist() if ".dist-info/" not in name}
    files = (p for name in FOLDERS for p in (built / "checkout" / name).rglob("*") if p.is_file())
    names = (path.relative_to(built / "checkout").as_posix() for path in files)
    assert shipped == {f"isi_lightning/{name.removeprefix('isi_lightning/')}" for name in names}


def test_the_installed_command_runs_the_main_job(built, tmp_path):
    np.save(tmp_path / "paths.npy", double_well())
    words = ["committor", "paths.npy", "--A", "x0 < -0.8", "--B", "x0 > 0.8", "--lag", "2"]
    words += ["--out", "run", "--iterations", "2", "--refinement", "1"]
    python(built, built / "site/bin/isi", *words, cwd=tmp_path)
    assert summary(tmp_path / "run")["problem"] == "committor"
    assert "paper/aib9_mfpt.yaml" in python(built, "-m", "isi_lightning", "fit", "-h", cwd=tmp_path)


def test_python_started_in_the_checkout_finds_the_mapped_folders(built):
    script = "import isi_lightning.{0} as m; print(m.__file__)"
    for name in FOLDERS[1:]:
        found = python(built, "-c", script.format(name), cwd=built / "checkout")
        assert Path(found.strip()) == built / "checkout" / name / "__init__.py"
