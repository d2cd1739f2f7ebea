"""Imports point one way, from the command line down to the linear algebra."""

import ast
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = [
    "cli __main__",
    "callbacks report export analysis runs",
    "datamodules",
    "module batches loss parameters scoring summary verdict checkpoint metrics",
    "iterations problems solution inputs paths links networks damping settings",
    "linalg coarse systems references frames plugins errors atomic",
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}


def imports():
    """The importing part, the imported name, and whether the import runs as its file loads."""
    for folder in ("isi_lightning", "callbacks", "datamodules"):
        for path in (ROOT / folder).rglob("*.py"):
            part = path.relative_to(ROOT / folder if folder == "isi_lightning" else ROOT).parts[0]
            tree = ast.parse(path.read_text(encoding="utf-8"))
            for node in ast.walk(tree):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                    for alias in node.names:
                        yield part.removesuffix(".py"), prefix + alias.name, node in tree.body


def test_no_layer_imports_one_above_it():
    upward = set()
    for part, name, eager in imports():
        package, imported, *_ = [*name.split("."), ""]
        if package == "isi_lightning" and part != "__init__" and imported != "__version__":
            assert {part, imported} <= set(DEPTH), f"give {part} and {imported} a layer"
            if DEPTH[imported] < DEPTH[part]:
                upward.add((part, name, eager))
    assert upward == {("module", "isi_lightning.callbacks.outer_loop.OuterLoop", False)}


def test_the_lowest_layers_know_nothing_of_lightning():
    users = {part for part, name, _ in imports() if name.split(".")[0] == "lightning"}
    assert "module" in users
    assert not users & set(" ".join(LAYERS[-2:]).split())


def test_the_data_know_nothing_of_networks_or_losses():
    used = {name for part, name, _ in imports() if part == "datamodules"}
    banned = tuple(f"isi_lightning.{part}." for part in ("module", "networks", "loss", "links"))
    assert used and not [name for name in used if name.startswith(banned)]
