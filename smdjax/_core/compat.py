"""The names of earlier releases, which keep working. Nothing in the package uses them."""

import functools
import importlib
import importlib.abc
import importlib.machinery
import sys
import types
from typing import Any

# Each module that has moved, without the leading "smdjax.".
_MODULES = {
    "_sums": "_core.sums",
    "geometry": "saddle.geometry",
    "solvers.empirical": "empirical",
    "baselines._batch": "baselines.value_based.moments",
    "baselines._columns": "baselines.games.columns",
    "baselines._extragradient": "baselines.games.extragradient",
    "baselines._factored": "baselines.primal_dual.factored",
    "baselines._games": "baselines.games.base",
    "baselines._monotone": "baselines.value_based.monotone",
    "baselines._options": "baselines.options",
    "baselines._phases": "baselines.value_based.phases",
    "baselines._policy_player": "baselines.primal_dual.policy_player",
    "baselines._units": "baselines.units",
    "baselines.area_convex": "baselines.games.area_convex",
    "baselines.coordinate": "baselines.games.coordinate",
    "baselines.dual_extrapolation": "baselines.games.dual_extrapolation",
    "baselines.empirical_qvi": "baselines.value_based.empirical_qvi",
    "baselines.mirror_prox": "baselines.games.mirror_prox",
    "baselines.online_reduction": "baselines.primal_dual.online_reduction",
    "baselines.pi_learning": "baselines.primal_dual.pi_learning",
    "baselines.plugin": "baselines.value_based.plugin",
    "baselines.q_learning": "baselines.value_based.q_learning",
    "baselines.smoothing": "baselines.games.smoothing",
    "baselines.vr_q_learning": "baselines.value_based.vr_q_learning",
    "baselines.vr_qvi": "baselines.value_based.vr_qvi",
    "baselines.vr_vi": "baselines.value_based.vr_vi",
    "baselines.wang_lp": "baselines.primal_dual.wang_lp",
    "cli.child": "running.child",
    "cli.driver": "running.driver",
    "cli.limits": "running.verdicts",
    "cli.planning": "running.jobs",
    "cli.scoring": "running.scoring",
    "estimators.base": "saddle.estimators.base",
    "estimators.game": "saddle.estimators.game",
    "estimators.mdp": "saddle.estimators.mdp",
    "evaluation.linear": "chains.linear",
    "evaluation.reduction": "chains.factors",
    "geometry.box": "saddle.geometry.box",
    "geometry.capped_simplex": "saddle.geometry.capped_simplex",
    "geometry.player": "saddle.geometry.player",
    "geometry.simplex": "saddle.geometry.simplex",
    "instances.dialled": "instances.parametric",
    "io.dialect": "io.csv.dialect",
    "io.headers": "io.csv.headers",
    "io.ids": "io.csv.ids",
    "io.limits": "io.sizes",
    "io.numbers": "io.csv.numbers",
    "io.observations": "io.csv.observations",
    "io.scripts": "running.scripts",
    "io.solvers": "running.solvers",
    "io.sources": "running.sources",
    "io.tables": "io.csv.tables",
    "io.transitions": "io.csv.transitions",
    "problems.lagrangian": "saddle.lagrangian",
    "solvers.base": "loop.solver",
    "solvers.batching": "loop.batching",
    "solvers.certificate": "certificates.certify",
    "solvers.empirical.allocation": "empirical.allocation",
    "solvers.empirical.audit": "certificates.candidates",
    "solvers.empirical.bounds": "certificates.bounds",
    "solvers.empirical.collector": "empirical.collector",
    "solvers.empirical.limits": "empirical.constrained",
    "solvers.empirical.planning": "empirical.planning",
    "solvers.empirical.rounds": "empirical.rounds",
    "solvers.empirical.store": "empirical.store",
    "solvers.engine": "saddle.engine",
    "solvers.loop": "loop.run",
    "solvers.solution": "loop.solution",
    "solvers.adaptive": "saddle.adaptive",
    "solvers.wrappers": "solvers.wrapper",
    "solvers.steps": "saddle.steps",
    "sweep.axes": "sweep.config.axes",
    "sweep.batch": "sweep.execution.batch",
    "sweep.catalogue": "sweep.config.catalogue",
    "sweep.cell": "sweep.config.cell",
    "sweep.checkpoints": "sweep.storage.checkpoints",
    "sweep.cluster": "sweep.execution.cluster",
    "sweep.config": "sweep.config.schema",
    "sweep.feeder": "sweep.execution.dispatcher",
    "sweep.figures": "sweep.report.figures",
    "sweep.findings": "sweep.report.series",
    "sweep.fingerprints": "sweep.config.shapes",
    "sweep.load": "sweep.storage.load",
    "sweep.options": "sweep.config.report_options",
    "sweep.plan": "sweep.execution.plan",
    "sweep.progress": "sweep.execution.progress",
    "sweep.rates": "sweep.report.rates",
    "sweep.report": "sweep.report.page",
    "sweep.rows": "sweep.execution.rows",
    "sweep.run": "sweep.execution.run",
    "sweep.score": "running.scoring",
    "sweep.store": "sweep.storage.folder",
    "sweep.workers": "sweep.execution.workers",
}
# Each name that has changed since, or has not gone with its module, as "module:name".
_NAMES = {
    "baselines._batch:Batch": "baselines.value_based.moments:Moments",
    "baselines._factored:Run": "baselines.primal_dual.factored:FactoredState",
    "baselines._games:Law": "baselines.games.base:Distribution",
    "baselines.online_reduction:Run": "baselines.primal_dual.online_reduction:OnlineState",
    "geometry.player:Tally": "_core.sums:Tally",
    "solvers.empirical.audit:Audit": "certificates.candidates:Candidate",
    "solvers.empirical.store:Batch": "empirical.store:Samples",
    "solvers.smd:Run": "solvers.smd:SMDState",
    "solvers.wrappers:Audited": "solvers.until_certified:Checked",
    "solvers.wrappers:BestOf": "solvers.best_of:BestOf",
    "solvers.wrappers:Contest": "solvers.best_of:Contest",
    "solvers.wrappers:UntilCertified": "solvers.until_certified:UntilCertified",
    "solvers.wrappers:best_of": "solvers.best_of:best_of",
    "solvers.wrappers:until_certified": "solvers.until_certified:until_certified",
    "solvers.smd_sync:Iterates": "saddle.synchronous:Iterates",
    "sweep.feeder:Feeder": "sweep.execution.dispatcher:Dispatcher",
    "sweep.findings:Findings": "sweep.report.series:Comparison",
    "sweep.store:Store": "sweep.storage.folder:Folder",
}
# Each field that has been renamed, by the name that its class had then.
_FIELDS = {
    "Audited.audit": "candidate",
    "Centre.law": "dual",
    "JointPoint.law": "dual",
    "Point.law": "dual",
    "Knowledge.audit": "candidate",
    "Simplex.settled_total": "flushed_total",
}


def current_fields(kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    """The fields that format 1 saved for a class, under today's names."""
    return {_FIELDS.get(f"{kind}.{name}", name): value for name, value in fields.items()}


def current_name(module: str, name: str) -> tuple[str, str]:
    """Where a name of any release is now. Checkpoints name their classes in this way."""
    short = module.removeprefix("smdjax.")
    if f"{short}:{name}" in _NAMES:
        short, name = _NAMES[f"{short}:{name}"].split(":")
        return f"smdjax.{short}", name
    return (f"smdjax.{_MODULES[short]}" if short in _MODULES else module), name


class _MovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Imports a module that has moved as a thin one, which forwards every name."""

    def find_spec(self, name: str, *_: Any) -> importlib.machinery.ModuleSpec | None:  # type: ignore[override]
        if name.startswith("smdjax.") and name.removeprefix("smdjax.") in _MODULES:
            return importlib.machinery.ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: types.ModuleType) -> None:
        def forward(name: str) -> Any:
            place, name = current_name(module.__name__, name)
            return getattr(importlib.import_module(place), name)

        vars(module)["__getattr__"] = forward


def forward_moved_modules() -> None:
    """Let the old import paths resolve. A module that really exists comes first."""
    sys.meta_path.append(_MovedModules())


class OldMDPNames:
    """`MDP`'s members from when a constraint was called a limit."""

    limits = property(lambda mdp: mdp.constraint_set)
    limited_cost_range = property(lambda mdp: mdp.constraint_cost_range)

    def describe_limit(self: Any, k: int) -> str:
        """See `MDP.describe_constraint`."""
        return self.describe_constraint(k)


class OldSumTreeNames:
    """`SumTree.add`, from when it had two halves."""

    def propose(self, changes: Any) -> Any:
        """Each (index, change), for `commit`."""
        return changes

    def commit(self: Any, writes: Any) -> Any:
        """See `SumTree.add`."""
        return functools.reduce(lambda tree, write: tree.add(*write), writes, self)


class OldConstraintNames:
    """`ConstraintSet`'s members from then."""

    limit = property(lambda constraints: constraints.threshold)
