"""An objective that is added as the manual says is either solved rightly or refused by name."""

import jax
import numpy as np
import pytest

import smdjax
from smdjax.objectives.discounted import Discounted, DiscountedChain
from smdjax.problems import mdp as mdp_module
from tests.evaluation import reference

KEY, WAIT = jax.random.key(0), np.array([[1.0, 0]] * 3)
FOREST = smdjax.instances.forest(discount=0.9)


class Impatient(Discounted):
    """Discounts by the square of gamma. It names no kind, and must not inherit one."""

    def chain(self, model, weights):
        return DiscountedChain(model, weights, self.discount**2)

    def optimise(self, model):
        return Discounted(self.discount**2).optimise(model)


@pytest.fixture(autouse=True)
def _chosen(monkeypatch):
    monkeypatch.setattr(mdp_module, "objective_of", lambda discount, **_: Impatient(discount))


def test_its_values_and_optimum_are_its_own():
    P, r, _ = reference.arrays(FOREST)
    values = [reference.values(P, r, p, 0.81) for p in reference.deterministic_policies(3, 2)]
    np.testing.assert_allclose(smdjax.evaluate(FOREST, WAIT).values, values[0], rtol=1e-6)
    best = jax.jit(smdjax.optimum)(FOREST)
    np.testing.assert_allclose(best.values, np.max(values, axis=0), rtol=1e-6)


def test_its_derivatives_are_refused():
    with pytest.raises(TypeError, match=r"a derivative .* Impatient"):
        jax.grad(lambda policy: smdjax.evaluate(FOREST, policy).value)(WAIT)
    with pytest.raises(TypeError, match=r"a derivative .* Impatient"):
        jax.grad(lambda discount: smdjax.optimum(FOREST.with_discount(discount)).value)(0.9)


REFUSED = {
    "evaluate": lambda: smdjax.evaluate(FOREST, WAIT, on_device=True),
    "optimum": lambda: smdjax.optimum(FOREST, on_device=True),
    "soft": lambda: smdjax.optimum(FOREST, temperature=1.0),
    "constrained": lambda: smdjax.optimum(smdjax.constrain(FOREST, WAIT, at_most=5)),
    "gap": lambda: smdjax.duality_gap(FOREST, smdjax.evaluate(FOREST, WAIT)),
    "certify": lambda: smdjax.certify(KEY, FOREST, WAIT),
    "simulate": lambda: smdjax.simulate(KEY, FOREST, WAIT),
    "solve": lambda: smdjax.solve(KEY, FOREST, smdjax.mdvi(), 600),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_has_its_own_equations_refuses_it(name):
    with pytest.raises(ValueError, match="Impatient"):
        REFUSED[name]()
