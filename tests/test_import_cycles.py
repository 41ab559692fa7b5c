"""No module imports itself by way of others, not even inside a function or for type checking."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def imported(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def check_order(sources):
    """Raises `CycleError`, which lists the modules of a cycle."""
    graph = {
        module: {name if name in sources else name.rpartition(".")[0] for name in imported(source)}
        for module, source in sources.items()
    }
    graphlib.TopologicalSorter(graph).prepare()


def test_the_package_has_no_import_cycles():
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("gec_jax/**/*.py")}
    assert len(paths) > 50
    del paths["gec_jax.__init__"]  # It lists the exports, and modules read the version from it.
    check_order({name.removesuffix(".__init__"): path.read_text("utf-8") for name, path in paths.items()})


@pytest.mark.parametrize(
    "source", ["import p.a", "def f():\n from p import a", "if TYPE_CHECKING:\n from p.a import Name"]
)
def test_a_cycle_is_seen(source):
    with pytest.raises(graphlib.CycleError):
        check_order({"p.a": "from p.b import name", "p.b": source})
