"""XLA's options, for programs that own their process. Nothing here imports JAX."""

import os
from pathlib import Path

OPTIONS_FLAG = "--xla_backend_extra_options"
# This is the default of later versions.
LOOP_FLAG = f"{OPTIONS_FLAG}=xla_cpu_small_while_loop_byte_threshold=65536"


def needs_loop_flag() -> bool:
    """The version gate of `allow_loop_kernels`: whether JAX 0.10 is installed."""
    from importlib import metadata  # It is slow to import, and ``--help`` does not need it.

    return metadata.version("jax").startswith("0.10.")


def allow_loop_kernels() -> None:
    """Let XLA compile larger loops as one kernel. Call this before JAX first runs.

    XLA's CPU backend does so only if a turn touches fewer bytes than a threshold, and JAX 0.10's
    is low. Raising it reaches the loops that `kernels.as_one_kernel` does not. A user who has set
    such options keeps their own.
    """
    flags = os.environ.get("XLA_FLAGS", "").strip()
    if flags and not flags.startswith("-"):  # XLA takes this for the name of a file of flags.
        try:
            flags = " ".join(Path(flags).read_text("utf-8").splitlines())
        except OSError as error:
            raise ValueError(f"XLA_FLAGS is neither flags nor a file of them: {error}") from None
    if OPTIONS_FLAG not in flags and needs_loop_flag():
        flags = f"{flags} {LOOP_FLAG}"
    os.environ["XLA_FLAGS"] = flags.strip()
