"""Data flows one way between the packages, and importing needs none of the extras."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import openmdao.api as om
import pytest

import openmdao_atc

ROOT = Path(openmdao_atc.__file__).parent
# Each may import only those before it.
LAYERS = [
    "errors",
    "numerics",
    "nlp",
    "codes",
    "protocol",
    "scaling",
    "methods",
    "executors",
    "model",
    "verification",
    "decomposition",
    "elements",
    "coordination",
    "reporting",
    "teams",
    "studies",
    "drivers",
]
FILES = sorted(path for path in ROOT.rglob("*.py") if path != ROOT / "__init__.py")


def layer(path):
    return path.relative_to(ROOT).parts[0].removesuffix(".py")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("name", LAYERS)
def test_a_package_imports_only_those_before_it(name):
    allowed = LAYERS[: LAYERS.index(name) + 1]
    for path in (path for path in FILES if layer(path) == name):
        ours = {f"{m}.".split(".")[1] for m in imports(path) if m.startswith("openmdao_atc")}
        assert ours <= set(allowed), path


def test_every_package_has_a_place():
    assert {layer(path) for path in FILES} == set(LAYERS)


def test_methods_and_decompositions_do_not_know_openmdao():
    for path in (
        path
        for path in FILES
        if layer(path)
        in ("numerics", "nlp", "protocol", "scaling", "methods", "executors", "decomposition")
    ):
        assert "openmdao" not in {module.partition(".")[0] for module in imports(path)}, path


def private_names(path, defined):
    """Those that a file reads or imports, or else those that it defines."""
    for node in ast.walk(ast.parse(path.read_text())):
        stores = isinstance(getattr(node, "ctx", None), ast.Store)
        if isinstance(node, ast.FunctionDef | ast.ClassDef | ast.Name):
            name, defines = (
                getattr(node, "name", None) or node.id,
                stores or not hasattr(node, "id"),
            )
        elif isinstance(node, ast.Attribute):
            name, defines = node.attr, stores and ast.unparse(node.value) == "self"
        else:
            name, defines = node.name if isinstance(node, ast.alias) else "", False
        if re.fullmatch(r"_[a-zA-Z]\w*", name) and defines == defined:
            yield name


def test_only_the_model_package_touches_openmdaos_private_names():
    ours = {name for path in FILES for name in private_names(path, defined=True)}
    # A subclass may define these. Only the one that OpenMDAO documents is allowed.
    hooks = {*dir(om.ScipyOptimizeDriver), *dir(om.ExplicitComponent), *dir(om.Group)}
    for path in (path for path in FILES if layer(path) != "model"):
        used = set(private_names(path, defined=False))
        assert used <= ours | {"_declare_options", "_exit"}, path
        if re.search(
            r"^class \w+\((om\.|\w*Driver|SparseComponent|Opaque)", path.read_text(), re.M
        ):
            assert (used | set(private_names(path, True))) & hooks <= {"_declare_options"}, path


def test_the_package_patches_nothing_with_mocks():
    assert not [path for path in FILES if any("unittest" in module for module in imports(path))]


def test_importing_and_solving_need_no_extra():
    script = (
        "import runpy, sys\n"
        "sys.modules.update(dict.fromkeys(['matplotlib', 'mpi4py', 'dymos', 'openaerostruct']))\n"
        "runpy.run_path(sys.argv[1], run_name='__main__')"
    )
    example = Path(__file__).parents[1] / "examples" / "sellar.py"
    done = subprocess.run([sys.executable, "-c", script, example], capture_output=True, text=True)
    assert "SUCCESS" in done.stdout, done.stderr
    # OpenMDAO itself warns that it can't load the report of dymos, which is blocked here.
    assert [w for w in done.stderr.splitlines() if "Warning" in w and "dymos" not in w] == []


def test_no_files_import_each_other_even_for_types_or_inside_a_function():
    names = {".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path for path in FILES}
    graph = {name.removesuffix(".__init__"): set(imports(path)) for name, path in names.items()}
    assert len(list(TopologicalSorter(graph).static_order())) >= len(FILES)


def test_verification_knows_nothing_of_elements():
    for path in (path for path in FILES if layer(path) == "verification"):
        ours = {f"{m}.".split(".")[1] for m in imports(path) if m.startswith("openmdao_atc")}
        assert ours <= {"errors", "numerics", "nlp", "model", "verification"}, path
