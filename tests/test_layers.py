"""Imports point only back up the list of layers in docs/architecture.md."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
ROWS = re.findall(r"^\| (`.*?`) \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.MULTILINE)
LAYERS = [name for row in ROWS for name in re.findall(r"`(\w+)`", row)]
OUTSIDE = {"matplotlib": {"studies"}, "rich": {"cli"}, "click": {"cli"}}
OUTSIDE |= {
    name: {"files", "studies"}
    for name in ("charset_normalizer", "openpyxl", "pyarrow", "pyogrio", "rasterio", "shapely")
}
MODULES = [path for path in sorted((ROOT / "gec_jax").glob("**/*.py")) if not path.match("gec_jax/_*.py")]


def imported(node):
    """The dotted names that a module imports at run time."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{'.' * node.level}{node.module}.{alias.name}" for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imported(child)


def wrong_imports(layer, source):
    for name in imported(ast.parse(source)):
        package, inner = [*name.split("."), ""][:2]
        downwards = package == "gec_jax" and inner in LAYERS and LAYERS.index(inner) > LAYERS.index(layer)
        if downwards or not package or layer not in OUTSIDE.get(package, {layer}):
            yield name


def test_every_import_points_up():
    layers = {path: path.relative_to(ROOT).parts[1].removesuffix(".py") for path in MODULES}
    assert set(layers.values()) == set(LAYERS)
    wrong = {str(path): list(wrong_imports(layer, path.read_text("utf-8"))) for path, layer in layers.items()}
    assert not {path: names for path, names in wrong.items() if names}


@pytest.mark.parametrize(
    "source",
    [
        "from gec_jax import tuning",
        "def f():\n import gec_jax.files.text",
        "import matplotlib",
        "from ..files import text",
    ],
)
def test_a_wrong_import_is_seen(source):
    assert list(wrong_imports("policies", source))


def test_one_file_asks_for_the_back_end():
    assert [path.name for path in MODULES if "default_backend" in path.read_text("utf-8")] == ["xla.py"]


def test_nothing_is_imported_by_a_string():
    loaders = re.compile(r"import_module|resolve_name|__import__")
    # A sweep follows the imports in a user's own functions, to see whether that code has changed.
    assert [path.name for path in MODULES if loaders.search(path.read_text("utf-8"))] == ["sweep_study.py"]
