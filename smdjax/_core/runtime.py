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

# XLA's CPU backend compiles a loop as one kernel only if a turn touches fewer bytes than this
# threshold. JAX 0.10's is low; raising it reaches the loops that `sampling.kernels` does not.
_THRESHOLD = "xla_cpu_small_while_loop_byte_threshold"
_OPTIONS = "--xla_backend_extra_options"
LOOP_FLAG = f"{_OPTIONS}={_THRESHOLD}=65536"
# The cache of compiled programs keeps the newest, within these. A sweep adds about ten.
_CACHED_PROGRAMS, _CACHED_BYTES = 4000, 500e6


def allow_loop_kernels() -> None:
    """Raise the threshold, unless the user has set such options. Call it before JAX first runs."""
    flags = os.environ.get("XLA_FLAGS", "").strip()
    if flags and not flags.startswith("-"):  # XLA takes this for the name of a file of flags.
        try:
            flags = " ".join(Path(flags).read_text("utf-8").splitlines())
        except OSError as error:
            raise ValueError(f"XLA_FLAGS is neither flags nor a file of them: {error}") from None
    if _OPTIONS not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {LOOP_FLAG}".strip()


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
