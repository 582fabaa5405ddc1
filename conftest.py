"""Settings and fixtures for the tests, and for the examples in the docstrings."""

import gc
import importlib.metadata
import os
import time
from pathlib import Path

import pytest

from smdjax._core.runtime import collect_garbage_rarely
from smdjax._core.workarounds.flags import allow_loop_kernels

ROOT = Path(__file__).parent
# Counting a process's memory maps is slow, and it takes far longer than this to use them up.
ROOM_CHECK_SECONDS = 3
_next_room_check = 0.0

# Most tests spend their time compiling. These settings halve it, here and in child processes.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
allow_loop_kernels()
collect_garbage_rarely()
os.environ["XLA_FLAGS"] += " --xla_cpu_parallel_codegen_split_count=1"  # Each core has a worker.
if importlib.metadata.version("jax").startswith("0.10."):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"

# A program that two tests, workers or child processes need is compiled once.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".pytest_cache" / "jax"))
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
os.environ.pop("JAX_ENABLE_X64", None)

import jax  # noqa: E402

from smdjax._core.workarounds.caches import make_room  # noqa: E402

# A plugin may have imported JAX already.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="also run the tests marked `full`")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Run docstrings' examples on both versions, and the tests marked `full` only on request."""
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker("both_versions")
    if not config.getoption("--full"):
        left_out = [item for item in items if item.get_closest_marker("full")]
        items[:] = [item for item in items if not item.get_closest_marker("full")]
        config.hook.pytest_deselected(items=left_out)


@pytest.fixture(autouse=True)
def _float32_unless_marked(request):
    """Tests run in float32, as users do, unless they are marked `x64`."""
    jax.config.update("jax_enable_x64", request.node.get_closest_marker("x64") is not None)
    yield
    # The command line turns x64 on for its whole process, and for the children of that.
    jax.config.update("jax_enable_x64", False)
    os.environ.pop("JAX_ENABLE_X64", None)


@pytest.fixture(autouse=True)
def _tidy_memory():
    """Free what a test leaves behind, and compiled programs too when the process has too many.

    What survives is mostly JAX's caches. Freezing it spares every later collection a search that
    takes seconds, and both JAX's check for leaked tracers and smdjax ask for such collections.
    """
    global _next_room_check
    yield
    gc.collect()
    if time.monotonic() > _next_room_check:
        gc.unfreeze()  # Programs that are dropped can be collected only if they are not frozen.
        make_room()
        _next_room_check = time.monotonic() + ROOM_CHECK_SECONDS
    gc.freeze()


@pytest.fixture(autouse=True)
def _examples_write_to_scratch(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))


@pytest.fixture(params=["float32", pytest.param("float64", marks=pytest.mark.x64)])
def precision(request):
    """Runs a test in both precisions, and names the present one."""
    return request.param


@pytest.fixture(scope="module")
def optimised():
    """Compile with XLA's usual optimisations, for the modules whose runs are long."""
    jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a file, exactly, and return its path."""

    def save(content, name="mdp.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def public_mdps():
    """The folder of public MDP files that sits beside a developer's checkout."""
    folder = Path(os.environ.get("SMDJAX_MDPS", ROOT.parent / "shared" / "mdps"))
    if not folder.is_dir():
        pytest.skip("the public MDP files are not beside the checkout")
    return folder
