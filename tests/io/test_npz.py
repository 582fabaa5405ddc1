import io
import zipfile

import numpy as np
import pytest
from scipy import sparse

import smdjax
from smdjax.io import npz
from tests.io.dense import assert_same_mdp, random_arrays, values

pytestmark = pytest.mark.both_versions

P, R = random_arrays(5)
R = R[..., 0]
FLAT = sparse.csr_array(P.reshape(12, 4))
CSR = {"data": FLAT.data, "indices": FLAT.indices, "indptr": FLAT.indptr, "shape": FLAT.shape}
STATE, ACTION, NEXT = np.nonzero(P)


def archive(**arrays):
    file = io.BytesIO()
    np.savez_compressed(file, **arrays)
    return file.getvalue()


FORMS = {
    "dense": {"P": P, "R": R},
    "other names": {"transitions": P, "Rewards": R},
    "layout": {"P": P.transpose(1, 0, 2), "R": R, "layout": "ass"},
    "quantecon": {
        "Q": P.reshape(12, 4),
        "R": R.ravel(),
        "s_indices": np.arange(12) // 3,
        "a_indices": np.arange(12) % 3,
    },
    "sparse": {"R": R} | {f"P_{name}": part for name, part in CSR.items()},
    "as scipy saves": {"R": R, "format": b"csr", "_is_array": True, **CSR},
    "list": {
        "state": STATE * 10.0,
        "action": np.array(["a", "b", "c"])[ACTION],
        "next_state": NEXT * 10,
        "p": P[P > 0],
        "r": R[STATE, ACTION],
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_archive(saved, form):
    mdp = smdjax.read_mdp(saved(archive(**FORMS[form]), "m.NPZ"), discount=0.9)
    assert_same_mdp(mdp, smdjax.from_arrays(P, R, discount=0.9))


def test_an_archive_holds_settings_that_arguments_override(saved):
    settings = {"discount": 0.5, "start": 2, "state_names": list("wxyz"), "terminal": [3]}
    path = saved(archive(P=P, R=R, fuel=R, **settings), "m.npz")
    expected = smdjax.from_arrays(P, R, costs={"fuel": R}, **settings)
    assert_same_mdp(smdjax.read_mdp(path, costs="fuel"), expected)
    mdp = smdjax.read_mdp(path, discount=0, start="x")
    assert smdjax.optimum(mdp).value == values(mdp)[1] == pytest.approx(R[1].max())


class Trap:
    def __reduce__(self):
        return (pytest.fail, ("the archive was unpickled",))


def with_header(shape):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as zipped, zipped.open("P.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(member, header)
    return file.getvalue()


FAULTS = {
    "pickled Python objects": archive(P=np.array([Trap()]), R=R),
    "declares the shape": with_header((10**6, 10**6)),
    "damaged, cut short": archive(P=P, R=R)[:-40],
    "not an .npz": b"",
    "needs the arrays P and R.*it holds arr_0": archive(arr_0=P),
    "does not show its layout.*--layout": archive(P=np.full((2, 2, 2), 0.5), R=np.ones(2)),
    "indices must be <": archive(R=R, **{**CSR, "indices": FLAT.indices + 9}),
    "and the maximum is": archive(R=R, **{**CSR, "shape": (12, 10**12)}),
    "lacks shape": archive(R=R, **{name: CSR[name] for name in ("data", "indices", "indptr")}),
    "at entry 0, .* probability -": archive(**{**FORMS["list"], "p": -P[P > 0]}),
    "vectors of one length": archive(**{**FORMS["list"], "p": [1.0]}),
    "start": archive(P=P, R=R, start=np.ones((2, 2))),
    "state_names": archive(P=P, R=R, state_names=4),
}


@pytest.mark.parametrize("message", FAULTS)
def test_bad_archives_are_refused(saved, message):
    with pytest.raises(ValueError, match=rf"m\.npz: .*{message}"):
        smdjax.read_mdp(saved(FAULTS[message], "m.npz"), discount=0.9)


def test_the_limit_is_on_the_unpacked_size(saved, monkeypatch):
    monkeypatch.setattr(npz, "MAX_FILE_BYTES", 10_000)
    with pytest.raises(ValueError, match="its arrays take 80,000 bytes"):
        smdjax.read_mdp(saved(archive(P=np.zeros((100, 100))), "m.npz"), discount=0.9)


@pytest.mark.parametrize("name", ["total", "horizon", "minimise", "final_reward"])
def test_a_cost_may_have_the_name_of_a_setting(saved, name):
    for form, cost in (("dense", R), ("list", R[STATE, ACTION])):
        path = saved(archive(**FORMS[form], discount=0.9, **{name: cost}), "m.npz")
        mdp = smdjax.read_mdp(path, costs=name)
        assert_same_mdp(mdp, smdjax.from_arrays(P, R, discount=0.9, costs={name: R}))
        with pytest.warns(smdjax.InputWarning, match=f"'{name}' is not used"):
            mdp = smdjax.read_mdp(path)
        assert_same_mdp(mdp, smdjax.from_arrays(P, R, discount=0.9))


@pytest.mark.parametrize("stray", [{"total": 1}, {"total": 17.5}, {"horizon": np.inf}])
def test_a_stray_number_that_cannot_be_a_setting_is_left_out(saved, stray):
    with pytest.warns(smdjax.InputWarning, match="is not used"):
        mdp = smdjax.read_mdp(saved(archive(P=P, R=R, gamma=0.9, **stray), "m.npz"))
    assert_same_mdp(mdp, smdjax.from_arrays(P, R, discount=0.9))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "value"), [("horizon", 5), ("minimize", True)])
def test_a_setting_that_may_be_a_stray_is_warned_of(saved, name, value):
    path = saved(archive(P=P, R=R, **{name: value}), "m.npz")
    with pytest.warns(smdjax.InputWarning, match=f"{name}={value}, which changes the optimum"):
        assert getattr(smdjax.read_mdp(path, discount=0.9), name) == value
    assert getattr(smdjax.read_mdp(path, discount=0.9, **{name: value}), name) == value
    assert smdjax.read_mdp(saved(archive(P=P, R=R, horizon=3), "m.npz")).horizon == 3
