"""A stored class keeps its tag for good, wherever it moves."""

import collections
import importlib
import pkgutil

import pytest

import smdjax
from smdjax._core.record import tag_of
from smdjax.io.trees import records

pytestmark = pytest.mark.both_versions

# The classes that a checkpoint can hold. A renamed one keeps its tag: see `Record`.
STORED = """
    AliasTable Answer AreaConvex Averages BestOf Bounds Box Candidate CappedSimplex Centre Checked
    Clip Clock Columns Contest ControlVariate Coordinate Distribution DualExtrapolation EmpiricalQVI
    Entries Episodes Errors Estimator Exact ExtragradientPoint FactoredState Guided Importance
    Iterates JointPoint Knowledge MDVI Minibatch MirrorProx Moments OnlineReduction OnlineState
    Phase PiLearning Play Plugin Point PolicyPlayer Probes Progress QLearning RareEvents Round SMD
    SMDState Scouts Simplex Smoothing Snapshot State Store SumTree SyncSMD Tally Transition Triangle
    UntilCertified VarianceReducedQLearning VarianceReducedQVI VarianceReducedVI WangLP
"""


def classes_by_tag():
    for module in pkgutil.walk_packages(smdjax.__path__, "smdjax."):
        if module.name != "smdjax.__main__":
            importlib.import_module(module.name)
    classes = collections.defaultdict(set)
    for kind in records():
        if kind.__module__.startswith("smdjax."):
            classes[tag_of(kind)].add(kind)
    return classes


def test_no_stored_class_has_lost_its_tag():
    assert set(STORED.split()) - set(classes_by_tag()) == set()


def test_no_two_classes_claim_one_tag():
    assert {tag: kinds for tag, kinds in classes_by_tag().items() if len(kinds) > 1} == {}
