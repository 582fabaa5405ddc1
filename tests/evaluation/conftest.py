import pytest

from smdjax.chains import linear


@pytest.fixture(params=["dense", "iterative", "sparse LU"])
def linear_solver(request, monkeypatch):
    """Sends small problems down each of the paths that large ones take."""
    if request.param != "dense":
        monkeypatch.setattr(linear, "DENSE_LU_STATES", 0)
    if request.param == "sparse LU":
        monkeypatch.setattr(linear, "_LU_WORK", 0)
        monkeypatch.setattr(linear.Krylov, "solve", lambda *_: (None, False))
