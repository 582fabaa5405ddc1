"""Process-wide settings for programs that own their process. The library never applies them."""

import atexit
import gc
import os
from pathlib import Path

# XLA's CPU backend compiles a loop as one kernel only if a turn touches fewer bytes than this
# threshold. JAX 0.10's is low; raising it reaches the loops that `sampling.kernels` does not.
_THRESHOLD = "xla_cpu_small_while_loop_byte_threshold"
_OPTIONS = "--xla_backend_extra_options"
LOOP_FLAG = f"{_OPTIONS}={_THRESHOLD}=65536"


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


def collect_garbage_rarely() -> None:
    """Importing and tracing make millions of lasting objects, and searching them takes seconds."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
