"""The public surface is a promise. `api.txt` pins it; additions go there too."""

import ast
import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import estimax as ex
from docs.make_reference import public_objects, signature
from tests.conftest import ROOT

LAYERS = [
    {"_types"},
    {"_linalg", "_checks", "_jax"},
    {"distributions", "params", "results"},
    {"linear", "fit", "bounds"},
    {"kalman", "bayes", "wiener", "models", "particle"},
    {"evaluate", "inertial"},
    {"plot"},
]


def surface():
    for name, item in public_objects():
        yield name + signature(item)
        if inspect.isclass(item):
            fields = (
                {f.name for f in dataclasses.fields(item)}
                if dataclasses.is_dataclass(item)
                else set()
            )
            ours = (c for c in item.__mro__ if c.__module__.startswith("estimax"))
            members = fields.union(getattr(item, "__members__", ()), *map(vars, ours))
            for member in sorted(m for m in members if not m.startswith("_")):
                method = getattr(item, member, None)
                code = f" = {int(method)}" if isinstance(method, ex.Status) else ""
                yield f"{name}.{member}" + (
                    signature(method) if inspect.isfunction(method) else code
                )


def test_public_names_and_signatures_are_pinned():
    assert list(surface()) == (Path(__file__).parent / "api.txt").read_text().splitlines()


def test_every_other_module_is_private():
    assert [
        p for p in (ROOT / "estimax").rglob("*.py") if "/_" not in p.relative_to(ROOT).as_posix()
    ] == []


def test_imports_point_down_the_layers():
    height = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    for path in (ROOT / "estimax").glob("*/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("estimax"):
                target = (node.module.split(".")[1:] or [node.names[0].name])[0]
                assert height[target] <= height[path.relative_to(ROOT).parts[1]], (
                    f"{path} imports {target}"
                )
        assert not re.search(r"jax\._src|lstsq|linalg\.p?inv", path.read_text()), path


def files_that_use(pattern):
    paths = (ROOT / "estimax").rglob("*.py")
    names = (
        path.relative_to(ROOT / "estimax").as_posix()
        for path in paths
        if re.search(pattern, path.read_text())
    )
    return {name for name in names if not name.startswith(("_jax/", "_linalg/", "_checks/"))}


def test_no_algorithm_asks_what_runs_it():
    assert not files_that_use(
        r"is_host|is_thrifty|LOOPS_ARE_KERNELS|default_backend|__version_info__"
    )
    assert files_that_use(r"_jax\.context|by_target") == {"kalman/_recursion/plan.py"}


def test_the_algorithms_that_are_written_twice_are_those_that_the_architecture_lists():
    listed = (
        (ROOT / "docs" / "architecture.md").read_text().split("`by_driver`")[-1].split("\n\n")[0]
    )
    assert files_that_use(r"by_driver|by_platform") == set(re.findall(r"`([\w/]+\.py)`", listed))


def test_import_changes_no_setting_and_loads_no_extra():
    script = (
        "import os, sys, jax, optax, equinox\n"
        "before = dict(jax.config.values), dict(os.environ)\n"
        "import estimax\n"
        "assert before == (dict(jax.config.values), dict(os.environ))\n"
        "assert not {'matplotlib', 'blackjax', 'jaxlie', 'pandas', 'tqdm'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)
