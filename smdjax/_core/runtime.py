"""Process-wide settings for programs that own their process. The library never applies them."""

import atexit
import contextlib
import gc
import hashlib
import os
import platform
import re
import warnings
from pathlib import Path

# The cache keeps at most this many compiled programs, the newest. A sweep adds about ten.
_CACHED_PROGRAMS = 4000
# It also keeps at most this many bytes.
_CACHED_BYTES = 500e6


def keep_compilations() -> None:
    """Turn on JAX's persistent cache, in the user's cache folder. Call it before importing JAX.

    The user's own values of JAX's variables come first.
    """
    if os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "").lower() in ("0", "false", "no", "off"):
        return
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = _cache_folder()
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):  # There is no home, or it is read-only.
            return
        _prune(folder)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        # JAX then compiles the program, so nothing is lost but time.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def _cache_folder() -> Path:
    """One for each kind of processor, since the nodes of a cluster may share a home."""
    root = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    features = ""
    with contextlib.suppress(OSError, IndexError):
        features = re.findall(r"(?m)^(?:flags|Features).*", Path("/proc/cpuinfo").read_text())[0]
    kind = f"{platform.machine()}-{hashlib.sha256(features.encode()).hexdigest()[:8]}"
    return Path(root or Path.home() / ".cache", "smdjax", kind)


def _prune(folder: Path) -> None:
    """JAX's own eviction would lock the folder and read all of it at each write."""
    with contextlib.suppress(OSError):  # Another command may be doing the same.
        files = [(entry.stat(), entry.path) for entry in os.scandir(folder) if entry.is_file()]
        size = 0
        for count, (about, path) in enumerate(sorted(files, key=lambda file: -file[0].st_mtime)):
            size += about.st_size
            if count >= _CACHED_PROGRAMS or size > _CACHED_BYTES:
                os.unlink(path)


def collect_garbage_rarely() -> None:
    """Importing and tracing make millions of lasting objects, and searching them takes seconds."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
