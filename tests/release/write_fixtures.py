"""Write the stored files of today's format: ``python -m tests.release.write_fixtures``.

Once a format has been released, its files are never written again.
"""

import json
import shutil
from pathlib import Path

import jax
import numpy as np

import smdjax
from smdjax.io.checkpoint import FORMAT
from tests.release import own_code
from tests.release.test_stored_files import HERE, problem_of

SOLVERS = {
    "float32/mdp.plugin": smdjax.method("plugin"),
    "game.mirror-prox": smdjax.method("mirror-prox"),
    "limited.smd-sync": smdjax.smd_sync(),
    "mdp.guided-certified": smdjax.guided(epsilon=0.001),
    "model.mdvi": smdjax.mdvi(),
    "python.mdvi": smdjax.mdvi(),
    "total.mdvi": smdjax.mdvi(),
    "wide.mdvi": smdjax.mdvi(),
}
FIELDS = ("samples", "status", "policy", "values", "x", "y", "multipliers", "loss_bound")


def write_checkpoints(folder: Path) -> None:
    lines = []
    for name, solver in SOLVERS.items():
        path = folder / f"{name}.npz"
        path.parent.mkdir(parents=True, exist_ok=True)
        with jax.enable_x64("float32" not in name):
            problem = problem_of(path.stem.split(".")[0])
            samples = 40_000 if "wide" in name else 600
            smdjax.save_state(
                path, problem, smdjax.solve(jax.random.key(0), problem, solver, samples)
            )
            solution = smdjax.resume(problem, smdjax.load_state(path, problem), 2000)
        found = {field: getattr(solution, field) for field in FIELDS}
        kept = {field: np.asarray(x).tolist() for field, x in found.items() if x is not None}
        lines.append(f" {json.dumps(name)}: {json.dumps(kept)}")
    (folder / "resumed.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


def write_sweep(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    own = {"problems": own_code.PROBLEMS, "solvers": own_code.SOLVERS}
    smdjax.run_sweep(own_code.CONFIG, folder, threads=1, progress=False, **own)
    shutil.rmtree(folder / ".locks")


if __name__ == "__main__":
    write_checkpoints(HERE / f"format_{FORMAT}")
    write_sweep(HERE.parent / "sweep" / f"format_{FORMAT}_own")
