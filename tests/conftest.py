import atexit
import contextlib
import gc
import os
import shutil
import sys
import tempfile
from importlib import metadata
from pathlib import Path

import pytest

# Workers and commands share compilations, in a folder that is not the user's own cache.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="gec-tests-")
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")
# Each worker would claim most of a GPU. The test that needs one starts a process of its own.
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "1")
if tuple(map(int, metadata.version("jaxlib").split(".")[:2])) <= (0, 10):
    # Tests spend their time compiling, which these halve. A later XLA may not know them.
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_llvm_disable_expensive_passes=true "
        "--xla_cpu_parallel_codegen_split_count=1 --xla_backend_optimization_level=1",
    )
os.environ.setdefault("MPLBACKEND", "agg")
# Tracing is most of the rest, and these shorten it as they do for the command.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
gc.set_threshold(100_000)


def pytest_ignore_collect(collection_path, config):
    """`-m gpu` must run on a machine that lacks the packages of the other tests."""
    return (config.option.markexpr == "gpu" and collection_path.name not in ("tests", "test_gpu.py")) or None


@pytest.fixture
def act_as():
    """Takes a `Device`, whose paths are used for the rest of the test."""
    from gec_jax.core.xla import acting_as

    with contextlib.ExitStack() as stack:
        yield lambda device: stack.enter_context(acting_as(device))


@pytest.fixture(autouse=True, scope="module")
def _drop_compiled_code_in_time():
    """Linux allows a process 65,530 mapped regions. Each compiled program takes some, and XLA crashes past that."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        sys.modules["jax"].clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def _compile_tiny_problems_quickly(request):
    import jax

    jax.config.update("jax_disable_most_optimizations", request.node.get_closest_marker("tiny") is not None)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(autouse=True)
def _show_flags(monkeypatch):
    """Tests match messages as they are written, and as the command line shows them."""
    monkeypatch.setattr("gec_jax.InputError.shows_flags", True)
