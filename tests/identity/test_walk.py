"""Each case is a program that defines `step`, with an edit written as ``<before|after>``."""

import itertools
import linecache
import re
import sys
import textwrap

import pytest

from smdjax.identity.history import excuse_changes, identify

pytestmark = pytest.mark.both_versions

HEADER = """
import argparse, collections, dataclasses, enum, fractions, functools, itertools, logging, math
import threading, types, typing
import jax, jax.numpy as jnp, numpy as np, optax, pandas as pd, scipy.interpolate, scipy.sparse
import scipy.stats, smdjax
"""
EDITS = {
    "list": "def step(rng): return rng.choice(3, p=<[0.8, 0.1, 0.1]|[0.1, 0.1, 0.8]>)",
    "operator": "def step(a, b): return a <+|-> b",
    "lambda": "other, step = lambda x: x, lambda x: <x|-x>",
    "inner lambda": "step = (lambda y: lambda x: <x|-x> + y)(1)",
    "global list": "P = [<1|2>]\ndef step(): return P",
    "global dict": "P = {'a': {'b': <0.1|0.2>}}\ndef step(): return P['a']",
    "global in a comprehension": "K = <1|2>\ndef step(): return [K * i for i in range(2)]",
    "set": "P = {'a', <'b'|'c'>}\ndef step(): return P",
    "default": "K = <1|2>\ndef step(k=K): return k",
    "keyword-only": "K = <1|2>\ndef step(*, k=K): return k",
    "closure": "def make(t): return lambda: t\nstep = make(np.full((65, 2), <1.0|7.0>))",
    "jax array": "T = jnp.array([<1|2>])\ndef step(): return T",
    "key": "K = jax.random.key(<1|2>)\ndef step(): return K",
    "partial": "step = functools.partial(lambda k: k, k=<1|2>)",
    "both partials": "step = jax.tree_util.Partial(functools.partial(lambda k: k, <1|2>))",
    "helper": "def low(): return <1|2>\ndef mid(): return low()\ndef step(): return mid()",
    "table of helpers": "F = {'a': lambda: <1|2>}\ndef step(): return F['a']()",
    "recursion": "def step(n): return step(n - <1|2>)",
    "function's attribute": "def step(): return step.k\nstep.k = <1|2>",
    "jit": "T = np.array([<1|2>])\n@jax.jit\ndef step(): return T",
    "vmap": "K = <1|2>\nstep = jax.vmap(jax.checkpoint(jax.grad(lambda x: K * x)))",
    "vmap's axes": "step = jax.vmap(lambda x: x, <0|1>)",
    "custom_jvp": "K = <1|2>\nstep = jax.custom_jvp(lambda x: K * x)",
    "vectorize": "K = <1|2>\nstep = np.vectorize(jnp.vectorize(lambda x: K * x))",
    "cache": "K = <1|2>\nstep = functools.cache(lambda: K)",
    "decorator": """
        def scaled(k): return lambda f: functools.wraps(f)(lambda: k * f())
        @scaled(<1|2>)
        def step(): return 1""",
    "callback": "K = <1|2>\ndef host(): return K\ndef step(): return jax.pure_callback(host, ())",
    "library function": "f = <jnp.exp|jnp.log>\ndef step(x): return f(x)",
    "optimiser": "O = optax.adam(<0.1|0.2>)\ndef step(): return O",
    "other optimiser": "O = optax.<adam|sgd>(0.1)\ndef step(): return O",
    "method of ours": "make = smdjax.<guided|mdvi>\ndef step(): return make()",
    "bound method": """
        class Shop:
            def __init__(self, price): self.price = price
            def paid(self): return self.price
            def sell(self): return self.paid()
        step = Shop(<1|2>).sell""",
    "inherited method": """
        class Base:
            @property
            def paid(self): return <1|2>
        class Shop(Base):
            def __call__(self): return self.paid
        step = Shop()""",
    "class attribute": "class C:\n  k = <1|2>\ndef step(): return C.k",
    "static method": "class C:\n  @staticmethod\n  def f(): return <1|2>\nstep = lambda: C.f()",
    "constructor": "class C:\n  def __init__(s): s.k = <1|2>\ndef step(): return C().k",
    "slots": "class C: __slots__ = ['k']\nc = C(); c.k = <1|2>\ndef step(): return c.k",
    "getattr": "class C: k = <1|2>\nc = C()\ndef step(name): return getattr(c, name)",
    "dataclass": """
        @dataclasses.dataclass
        class C: k: float
        c = [C(<0.5|0.25>)]
        def step(): return dataclasses.astuple(c[0])""",
    "named tuple": "class C(typing.NamedTuple): k: int\nc = C(<1|2>)\ndef step(): return sum(c)",
    "enum": "class E(enum.IntEnum): A = <1|2>\ndef step(): return E.A",
    "namespace": "c = types.SimpleNamespace(k=<1|2>)\ndef step(): return c.k",
    "arguments": "c = argparse.Namespace(k=<1|2>)\ndef step(): return c.k",
    "frame": "T = pd.DataFrame({'a': ['x', 'y'], 'b': [1.5, <1|2>]})\ndef step(): return T",
    "labels": "T = pd.Series([1, 2], <['a', 'b']|['b', 'a']>)\ndef step(): return T",
    "sparse": "T = scipy.sparse.csr_array([[0, <1|2>]])\ndef step(): return T",
    "distribution": "draw = scipy.stats.poisson(<3|4>).rvs\ndef step(): return draw()",
    "spline": "f = scipy.interpolate.interp1d([0, 1], [0, <1|2>])\ndef step(x): return f(x)",
    "fraction": "K = fractions.Fraction(1, <2|3>)\ndef step(): return K",
    "beside a counter": "C = {'n': 0, 'p': <1|2>}\ndef step(): C['n'] += 1; return C['p']",
    "copy that is written": "P = [<1|2>]\ndef step(): p = list(P); p[0] += 1; return p",
    "row that is written": "P = np.array([[<1|2>]])\ndef step(i): p = P[i]; p[0] = 0; return p",
    "setter beside getattr": """
        class Shop:
            def reprice(self, price): self.price = float(price)
            def __call__(self, name): return self.price + getattr(self, name)
        step = Shop(); step.reprice(<1|2>)""",
    "constructor's helper": """
        class Shop:
            MOST = 3
            def __init__(self, price): self.stock_up(price)
            def stock_up(self, price):
                self.prices = {}
                for item in range(2): self.prices[item] = price
            def __call__(self): return self.prices[0] * Shop.MOST
        step = Shop(<1|2>)""",
    "module's setter": """
        rates = types.ModuleType("rates")
        exec("def reprice(price):\\n  global PRICE\\n  PRICE = price", vars(rates))
        rates.reprice(<1|2>)
        def step(name): return getattr(rates, name)""",
    "normalised global": "P = np.array([1., <1|2>])\ndef step():\n  global P\n  P /= P.sum()",
    "normalised attribute": """
        class Shop:
            def __call__(self): self.p = self.p / self.p.sum()
        step = Shop(); step.p = np.array([1., <1|2>])""",
    "dict with attributes": """
        class C(dict): __getattr__ = dict.__getitem__
        c, more = C(k=1), [C(k=<1|2>)]
        def step(): return c.k + more[0].k""",
    "slots with __getattr__": """
        class C:
            __slots__ = ["held", "empty"]
            def __getattr__(self, name): return self.held[name]
        c = C(); c.held = {"k": <1|2>}
        def step(): return c.k""",
    "dataclass's default": """
        @dataclasses.dataclass(slots=True)
        class C: k: int = <1|2>
        def step(): return C().k""",
    "dataclass's factory": """
        @dataclasses.dataclass
        class C: k: list = dataclasses.field(default_factory=lambda: [<1|2>])
        def step(): return C().k""",
    "pattern": "class C: k = <1|2>\ndef step(c):\n  match c:\n    case C(k=k): return k",
    "dispatch": "step = functools.singledispatch(lambda x: 0); step.register(int, lambda x: <1|2>)",
    "cubic spline": "step = scipy.interpolate.CubicSpline([0, 1, 2], [1, 2, <4|5>])",
    "covariance": "step = scipy.stats.multivariate_normal([0, 0], <1|2> * np.eye(2)).rvs",
    "histogram": "step = scipy.stats.rv_histogram(([1, <1|2>], [0, 1, 2])).rvs",
    "mask": "T = np.ma.array([1., 2.], mask=[0, <0|1>])\ndef step(): return T",
    "indexer": "at = pd.DataFrame({'a': [1, <2|3>]}).loc\ndef step(): return at[1]",
    "view": "V = {'a': <1|2>}.values()\ndef step(): return sum(V)",
    "ini file": """
        import configparser
        c = configparser.ConfigParser(); c.read_dict({"shop": {"price": <1|2>}})
        def step(): return c["shop"]["price"]""",
    "uncalled setter": """
        class Shop:
            def update(self, price): self.price = price
            def reprice(self, price): self.price = price
            def __call__(self): return {}.update(a=self.price)
        step = Shop(); step.price = <1|2>""",
}
HARMLESS = {
    "comment": "def step(): return 1  # <one|two>",
    "docstring": "def step(x<|: int>):\n  '<one|two>'\n  return <1|(1)>",
    "place": "<|K = 1\n\n>def step(): return 1",
    "other global": "K = <1|2>\ndef step(): return 1",
    "other argument": "c = argparse.Namespace(k=1, seeds=<1|4>)\ndef step(): return c.k",
    "other method": """
        class Shop:
            def plot(self): return <1|2>
            def __call__(self): return 1
        step = Shop(); step.began = <1|2>""",
    "last bit": "T = np.exp(np.arange(9.0)) * <1|(1 + 2e-16)>\ndef step(): return T",
    "proxy that raises": """
        import weakref
        gone = weakref.proxy(set())
        def step(): return gone""",
    "services": """
        log, lock, count = logging.getLogger(<'a'|'b'>), threading.Lock(), itertools.count(<1|2>)
        rng = np.random.default_rng()
        def step(): return log, lock, next(count), rng.random()""",
}
STATEFUL = {
    "global": "n = 0\ndef step():\n  global n\n  n += 1",
    "nonlocal": """
        def make(n=0):
            def step():
                nonlocal n
                n += 1
            return step
        step = make()""",
    "cell of a list": "n = [0]\ndef step(): n[0] += 1 if n else 2",
    "log": "seen = []\ndef step(): seen.append(1)",
    "cache": "known = {}\ndef step(k=3):\n  if k not in known: known[k] = k",
    "default as a cache": "def step(known={}): known[len(known)] = 1",
    "counter": "n = collections.Counter()\ndef step(): n['calls'] += 1",
    "visits": "n = np.zeros((2, 2), int)\ndef step(s=0): n[s, s] += 1",
    "function's attribute": "def step(): step.n += 1\nstep.n = 0",
    "table made at first use": """
        class Shop:
            table = None
            def paid(self):
                if self.table is None: self.table = np.ones(2)
            def __call__(self): self.paid()
        step = Shop()""",
    "wrapped environment": """
        class Cart:
            def put(self, place): self.place = place
            def move(self): self.place = self.place + 1
        cart = Cart(); cart.put(0)
        def step(): cart.put(3); cart.move()""",
    "distributions": """
        a, b = scipy.stats.poisson(3), scipy.stats.multivariate_normal([0, 0])
        f = scipy.interpolate.CubicSpline([0, 1, 2], [1, 2, 4])
        def step(): return a.rvs(), a.ppf(0.3), a.mean(), b.rvs(), b.pdf([0, 0]), f(1)""",
    "object": """
        class Shop:
            calls = 0
            def __init__(self): self.log = {"days": []}
            @functools.cached_property
            def table(self): return [1]
            def note(self): days = self.log["days"]; days.append(self.table)
            def __call__(self): self.calls += 1; self.stock = 3; self.note()
        step = Shop()""",
}
_files = itertools.count()


def defined(text, folder=None, side=1):
    """The program's `step`. Without a folder, it has no source."""
    text = HEADER + textwrap.dedent(re.sub(r"(?s)<([^<|]*)\|([^>]*)>", rf"\{side}", text))
    name, names = "<string>", {}
    if folder:
        (name := folder / f"program{next(_files)}.py").write_text(text)
    exec(compile(text, name, "exec"), names)
    return names["step"]


def difference(one, other):
    return identify({"step": one}, compiled=False).difference(
        identify({"step": other}, compiled=False)
    )


@pytest.mark.parametrize("has_source", [True, False])
@pytest.mark.parametrize("case", EDITS)
def test_an_edit_is_seen(case, has_source, tmp_path):
    folder = tmp_path if has_source else None
    before, again, after = (defined(EDITS[case], folder, side) for side in (1, 1, 2))
    assert difference(before, again) is None
    assert difference(before, after)


@pytest.mark.parametrize("case", HARMLESS)
def test_what_is_not_computed_with_does_not_count(case, tmp_path):
    assert difference(*(defined(HARMLESS[case], tmp_path, side) for side in (1, 2))) is None


@pytest.mark.parametrize("case", STATEFUL)
def test_a_simulators_own_state_does_not_count(case):
    fresh, used = defined(STATEFUL[case]), defined(STATEFUL[case])
    used()
    assert difference(fresh, used) is None


def test_state_that_only_a_run_shows_is_excused_until_someone_edits_it():
    text = "C = {'n': 0, 'p': 1}\ndef bump(c): c['n'] += 1\ndef step(): bump(C)"
    fresh, used = defined(text), defined(text)
    assert difference(fresh, used) is None
    used()
    assert excuse_changes({"step": used}, compiled=False)
    assert difference(fresh, used) is None
    used.__globals__["C"]["p"] = 2
    assert difference(fresh, used) == "step.C"


def test_the_users_modules_are_followed_even_if_imported_late(tmp_path, monkeypatch):
    def found(price, unused):
        folder = tmp_path / str(next(_files))
        (folder / "shop_parts").mkdir(parents=True)
        (folder / "shop_parts" / "rates.py").write_text(f"PRICE, UNUSED = {price}, {unused}")
        late = "def paid():\n  from . import rates\n  return rates.PRICE"
        (folder / "shop_parts" / "till.py").write_text(late)
        step = defined("def step():\n  import shop_parts.till\n  return shop_parts.till.paid()")
        with monkeypatch.context() as patch:
            patch.syspath_prepend(folder)
            fingerprint = identify({"step": step})
            for name in ("shop_parts", "shop_parts.rates", "shop_parts.till"):
                del sys.modules[name]
        return fingerprint

    assert found(1, 1).difference(found(1, 2)) is None
    assert found(1, 1).difference(found(2, 1)).endswith("rates.PRICE")


def test_a_file_that_was_edited_after_its_import_is_not_believed(tmp_path):
    running = defined("def step(x): return x + 41", tmp_path)
    path = tmp_path / running.__code__.co_filename
    path.write_text(path.read_text().replace("+", "-"))
    assert difference(running, defined("def step(x): return x - 41", tmp_path))
    assert difference(running, defined("def step(x): return x + 41", tmp_path)) is None


def test_a_notebooks_cell_is_source(monkeypatch):
    cell = "import math\ndef step(x): return math.exp(x) + 43\n"
    monkeypatch.setitem(linecache.cache, "<cell 1>", (1, None, cell.splitlines(True), "<cell 1>"))
    names = {}
    exec(compile(cell.replace("import math", ""), "<cell 1>", "exec"), names)
    assert "source" in identify({"step": names["step"]}).parts["the code of step"]


def test_what_cannot_be_read_is_a_warning_and_the_rest_still_counts():
    text = "HUGE, K = 10**5000, <1|2>\ndef step(): return HUGE, K"
    with pytest.warns(UserWarning, match=r"cannot read step\.HUGE"):
        assert difference(defined(text, side=1), defined(text, side=2)) == "step.K"


def test_an_expression_may_be_too_long_to_walk(tmp_path):
    text = f"def step(x): return {'x + ' * 600} <1|2>"
    assert difference(*(defined(text, tmp_path, side) for side in (1, 2)))


def test_a_long_chain_of_objects_is_read_to_its_end():
    text = """
        class Node: pass
        first = last = Node()
        for _ in range(3000): last.next = [Node()]; last = last.next[0]
        last.value = <1|2>
        def step(): return first.next"""
    assert difference(defined(text, side=1), defined(text, side=2))
