"""A sweep's config: reading it, checking its keys, and listing its cells."""

import dataclasses
import itertools
import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from smdjax._core.checks import check_between, whole_number
from smdjax.io.csv.tables import DIALECT_OPTIONS
from smdjax.io.text import read_text
from smdjax.sweep.config import axes
from smdjax.sweep.config.catalogue import RELATIONS, TABLES, Catalogue
from smdjax.sweep.config.cell import Cell
from smdjax.sweep.config.report_options import POOLED, report_options

BLOCKS = ("problem", "solver", "run")
_TARGET_KEYS = ("delta", "strict", "max_steps")  # those that say more of epsilon
RUN_KEYS = (
    "samples",
    "epsilon",
    *_TARGET_KEYS,
    "dtype",
    "curve",
    "seeds",
    "first_seed",
    "zip",
    "evaluation_samples",
)
DEFAULT_METHOD = "smd-sync"
DEFAULT_CURVE = 13  # three points a decade
MAX_CURVE = 1000
MAX_CELLS = 10**6

Block = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Config:
    """A checked config: `resolved` has every range written out, and `cells` have their seeds."""

    resolved: dict[str, Any]
    cells: list[tuple[Cell, Sequence[int]]]


def read_config(
    config: str | os.PathLike[str] | Mapping[str, Any], encoding: str | None = None
) -> tuple[Block, Path]:
    """A config's tables, and the folder that its paths start from."""
    if isinstance(config, Mapping):
        return dict(config), Path.cwd()
    try:
        return tomllib.loads(read_text(config, encoding)), Path(config).resolve().parent
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{config} is not valid TOML: {error}") from error


def resolve(tables: Block, catalogue: Catalogue) -> Config:
    """Check a config, and list the cells of every problem block with every solver and run block."""
    axes.refuse_unknown(tables, (*BLOCKS, "search", "report"), "the config")
    options = axes.search_options(tables["search"]) if "search" in tables else None
    resolved: dict[str, Any] = {
        "problem": [_problem_block(block, catalogue) for block in _blocks(tables, "problem")],
        "solver": [_solver_block(b, catalogue, options) for b in _blocks(tables, "solver")],
        "run": [_run_block(block) for block in _blocks(tables, "run")],
        "report": report_options(tables.get("report", {})),
    }
    if options:
        resolved["search"] = options
        _check_search(tables, resolved)
    _check_zips(resolved)
    grids = [
        grid
        for blocks in itertools.product(*(resolved[name] for name in BLOCKS))
        for grid in _grids(dict(zip(BLOCKS, blocks, strict=True)), catalogue)
    ]
    total = sum(axes.size(values, groups) * len(seeds) for values, groups, seeds in grids)
    if total > axes.MAX_RUNS:
        raise ValueError(f"the grid has {total:,} runs; a sweep has at most {axes.MAX_RUNS:,}")
    count = sum(axes.size(values, groups) for values, groups, _ in grids)
    if count > MAX_CELLS:
        raise ValueError(
            f"the grid has {count:,} combinations of settings; a sweep has at most {MAX_CELLS:,}"
        )
    cells = [
        (_cell(point, catalogue), seeds)
        for values, groups, seeds in grids
        for point in axes.points(values, groups)
    ]
    keys = [key for name in BLOCKS for block in resolved[name] for key in block]
    poolable = [key for key in keys if key not in ("source", "method", "zip", *RUN_KEYS)]
    poolable += [f"{name}_{key}" for name in BLOCKS[:2] for key in poolable]
    pool = resolved["report"].get("pool", [])
    axes.refuse_unknown(pool, [*poolable, *POOLED], "for report.pool, the config")
    return Config(resolved, cells)


def _blocks(tables: Block, name: str) -> list[Block]:
    given = tables.get(name, {})
    blocks = given if isinstance(given, list | tuple) else [given]
    if not blocks or not all(isinstance(block, Mapping) for block in blocks):
        raise ValueError(f"{name} must be a table, [{name}], or several, each headed [[{name}]]")
    return [dict(block) for block in blocks]


def _axes(name: str, block: Block) -> Block:
    """Each value as an axis, and `zip` as lists of keys in full."""
    zips = block.pop("zip", [])
    if isinstance(zips, list | tuple) and all(isinstance(key, str) for key in zips):
        zips = [zips] if zips else []
    if not isinstance(zips, list | tuple) or not all(isinstance(z, list | tuple) for z in zips):
        raise ValueError(f'{name}.zip must list keys, such as ["states", "run.samples"]')
    full = [
        [key if key.split(".")[0] in BLOCKS else f"{name}.{key}" for key in map(str, keys)]
        for keys in zips
    ]
    values: Block = {key: axes.axis(f"{name}.{key}", value) for key, value in block.items()}
    return values | {"zip": full} if full else values


def _problem_block(block: Block, catalogue: Catalogue) -> Block:
    if catalogue.problems:
        block.setdefault("source", list(catalogue.problems))
    if "source" not in block:
        axes.refuse_unknown(block, ("source", *catalogue.source("garnet").keys()), "[problem]")
        raise ValueError('[problem] needs a source, such as "garnet", "gym:Taxi-v4" or a file')
    for name in TABLES:
        if isinstance(block.get(name), Mapping):
            block |= {f"{name}.{entry}": value for entry, value in block.pop(name).items()}
        elif name in block and name in RELATIONS:
            raise ValueError(f"problem.{name} must name a cost, as in {name}.fuel = [4, 5]")
    ends = block.get("terminal")
    if isinstance(ends, list | tuple) and not any(isinstance(end, list | tuple) for end in ends):
        block["terminal"] = [ends]  # These are the states of one problem, and not an axis.
    block = _axes("problem", block)
    known = ["source", "zip", *RELATIONS]
    for source in block["source"]:
        known += catalogue.source(_text("problem.source", source)).keys(block)
    for key in block:
        for value in block[key] if _table(key) != key else ():
            check_between(f"problem.{key}", value, -float("inf"))
    axes.refuse_unknown(map(_table, block), known, "[problem]")
    return block


def _table(key: str) -> str:
    """The table that a key such as ``at_most.fuel`` is an entry of, or else the key."""
    name = key.partition(".")[0]
    return name if name in TABLES else key


def _solver_block(block: Block, catalogue: Catalogue, options: Block | None) -> Block:
    block.setdefault("method", list(catalogue.solvers) or DEFAULT_METHOD)
    ranges = {key: value for key, value in block.items() if options and axes.is_range(value)}
    block = _axes("solver", block | (axes.drawn(ranges, options) if options and ranges else {}))
    if ranges:  # The coordinates of a point move together.
        block["zip"] = [*block.get("zip", []), [f"solver.{key}" for key in ranges]]
    known = ["method", "zip"]
    for method in block["method"]:
        known += catalogue.method(_text("solver.method", method)).options.keys(block)
    axes.refuse_unknown(block, known, f"[solver], with {' and '.join(block['method'])},")
    return block


def _run_block(block: Block) -> Block:
    axes.refuse_unknown(block, RUN_KEYS, "[run]")
    if "samples" not in block and "epsilon" not in block:
        raise ValueError("[run] needs samples, the budget of each run, or epsilon")
    seeds = _seeds(block.pop("seeds", 1), block.pop("first_seed", None))
    curve = whole_number("run.curve", block.pop("curve", DEFAULT_CURVE), least=0)
    check_between("run.curve", curve, 0, MAX_CURVE, closed="both")
    if (asked := block.get("evaluation_samples")) is not None:
        block["evaluation_samples"] = whole_number("run.evaluation_samples", asked, least=0)
    block = _axes("run", block)
    if "samples" in block:
        block["samples"] = [whole_number("run.samples", value) for value in block["samples"]]
        check_between("run.samples", float(max(block["samples"])), 0, 1e18)
    for key, high in (("epsilon", float("inf")), ("delta", 1), ("max_steps", float("inf"))):
        for value in block.get(key, []):
            check_between(f"run.{key}", value, 0, high)
    if "delta" in block and "epsilon" not in block:
        raise ValueError("run.delta is the chance of missing run.epsilon, which is not given")
    for key in set(_TARGET_KEYS) & set(block) if "epsilon" not in block else ():
        raise ValueError(f"run.{key} belongs to a certificate, so it needs run.epsilon")
    for strict in block.get("strict", []):
        if not isinstance(strict, bool):
            raise ValueError(f"run.strict must be true or false, not {strict!r}")
    for dtype in block.get("dtype", []):
        if dtype not in ("float32", "float64"):
            raise ValueError(f'run.dtype must be "float32" or "float64", not {dtype!r}')
    return block | {"seeds": seeds, "curve": [max(curve, 1)]}


def _seeds(given: Any, first: Any) -> Sequence[int]:
    if isinstance(given, int | float | str) or getattr(given, "shape", None) == ():
        start = whole_number("run.first_seed", 0 if first is None else first, least=0)
        given = range(start, start + whole_number("run.seeds", given))
    elif first is not None:
        raise ValueError("run.first_seed goes with a number of seeds, not with a list of them")
    seeds = axes.axis("run.seeds", given)
    if not isinstance(seeds, range):
        seeds = sorted({whole_number("run.seeds", seed, least=0) for seed in seeds})
    for end in (seeds[0], seeds[-1]):
        check_between("each of run.seeds", float(end), 0, 2.0**63, closed="low")
    return seeds


def _text(key: str, value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError(f"{key} must be text, not {value!r}")
    return value


def _check_search(tables: Block, resolved: dict[str, Any]) -> None:
    values = [value for block in _blocks(tables, "solver") for value in block.values()]
    halves = "halving" in resolved["search"]
    if not any(map(axes.is_range, values)) and (not halves or "points" in tables["search"]):
        raise ValueError(
            "[search] has no range to draw from; give an option of [solver] one without points, "
            "such as { log = [0.01, 100.0] }"
        )
    if halves and any("epsilon" in block for block in resolved["run"]):
        raise ValueError("search.halving divides run.samples, and cannot go with run.epsilon")


def _check_zips(resolved: dict[str, Any]) -> None:
    blocks = [(name, block) for name in BLOCKS for block in resolved[name]]
    keys = [f"{name}.{key}" for name, block in blocks for key in block]
    known = [key for key in keys if not key.endswith(".zip") and key != "run.seeds"]
    for name, block in blocks:
        for zipped in block.get("zip", []):
            axes.refuse_unknown(zipped, known, f"for {name}.zip, the config")


def _grids(
    blocks: dict[str, Block], catalogue: Catalogue
) -> Iterator[tuple[axes.Axes, list[list[str]], Sequence[int]]]:
    """A grid for each source and method, over just the keys that those two take."""
    values = {f"{name}.{key}": axis for name in BLOCKS for key, axis in blocks[name].items()}
    seeds = values.pop("run.seeds")
    zips = [keys for name in BLOCKS for keys in values.pop(f"{name}.zip", [])]
    groups = axes.dimensions(values, zips)
    leading = [group for group in groups if {"problem.source", "solver.method"} & set(group)]
    for fixed in axes.points(values, leading):
        source, method = fixed["problem.source"], fixed["solver.method"]
        taken = {
            "problem": ["source", *RELATIONS, *catalogue.source(source).keys(blocks["problem"])],
            "solver": ["method", *catalogue.method(method).options.keys(blocks["solver"])],
            "run": list(RUN_KEYS),
        }
        own = {
            key: [fixed[key]] if key in fixed else axis
            for key, axis in values.items()
            if _table(key.partition(".")[2]) in taken[key.partition(".")[0]]
        }
        if own.get("problem.model") == ["all"]:
            dialect = {n: own[key][0] for n in DIALECT_OPTIONS if (key := f"problem.{n}") in own}
            own["problem.model"] = catalogue.models(source, dialect)
        yield own, axes.dimensions(own, zips), seeds


def _cell(point: dict[str, Any], catalogue: Catalogue) -> Cell:
    blocks: dict[str, Block] = {name: {} for name in BLOCKS}
    for full, value in point.items():
        name, key = full.split(".", 1)
        blocks[name][key] = value
    dtype = blocks["run"].pop("dtype", None) or catalogue.dtype(blocks["problem"]["source"])
    curve, asked = blocks["run"].pop("curve"), blocks["run"].pop("evaluation_samples", None)
    return catalogue.identified(
        Cell(blocks["problem"], blocks["solver"], blocks["run"], dtype, curve, evaluation=asked)
    )
