"""The package as users get it: its names, its imports, its wheel and its manual."""

import ast
import os
import re
import shutil
import subprocess
import tomllib
import zipfile

import pytest

import hessagd
from benchmarks import overview, publish
from tests.helpers import ROOT, examples, python

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [hessagd, hessagd.theory, hessagd.plot, hessagd.benchmark]
SOURCES = sorted((ROOT / "hessagd").rglob("*.py"))
#: Each folder or top-level file may import only from those before it.
LAYERS = [
    "_backend",
    "_sparse",
    "_listing",
    "_status",
    "_result",
    "_problem",
    "_curvature",
    "_stopping",
    "_adaptive",
    "_accelerated",
    "_certified",
    "_inference",
    "_least_squares",
    "_api",
    "_benchmark",
    "_interop",
    "_pickles",
    "theory",
    "plot",
    "benchmark",
    "__init__",
]
#: The files of one pass of the inner loop. They know nothing of those that drive it.
STEPPING = {
    "bfgs",
    "config",
    "epoch",
    "judge",
    "lbfgs",
    "line_search",
    "options",
    "policy",
    "quasi_newton",
    "reading",
    "schedule",
    "state",
    "step",
}
#: No other folder may see these.
BEHIND_THE_STEP = {"epoch", "judge", "line_search"}


@pytest.mark.parametrize("module", MODULES)
def test_only_listed_names_are_public_and_each_is_in_the_manual(module):
    assert {name for name in vars(module) if not name.startswith("_")} == set(module.__all__)
    manual = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in module.__all__ if name not in manual] == []


def test_the_reference_has_every_public_name():
    listed = set()
    reference = (ROOT / "docs" / "reference.rst").read_text()
    for kind, name in re.findall(r"^\.\. (?:py:|auto)(\w+):: ([\w.]+)", reference, re.MULTILINE):
        if kind == "module":
            current = name
            listed.add(name)
        else:
            listed.add(f"{current}.{name}")
    public = {f"{module.__name__}.{name}" for module in MODULES for name in module.__all__}
    assert listed == public | {"hessagd"}


def imported(path):
    """The dotted names, within the package, that a file imports."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("hessagd"):
            yield from ([*node.module.split(".")[1:], alias.name] for alias in node.names)


def test_imports_point_one_way():
    for path in SOURCES:
        own = path.relative_to(ROOT / "hessagd").with_suffix("").parts
        for name in imported(path):
            assert LAYERS.index(name[0]) <= LAYERS.index(own[0]), f"{path} imports {name}"
            if name[0] == "_adaptive" and own[0] != "_adaptive":
                assert name[1] not in BEHIND_THE_STEP, f"{path} reaches behind a step for {name}"
            elif name[0] == "_adaptive" and own[-1] in STEPPING:
                assert name[1] in STEPPING, f"{path} is part of a step, and imports {name}"


def test_least_squares_is_known_only_to_its_folder_and_its_call():
    importers = {
        path.relative_to(ROOT / "hessagd").as_posix()
        for path in SOURCES
        if any(name[0] == "_least_squares" for name in imported(path))
    }
    assert {name for name in importers if not name.startswith("_least_squares/")} == {
        "_api/least_squares.py"
    }


def test_few_files_lie_at_the_top():
    assert sum(path.parent.name == "hessagd" for path in SOURCES) <= 10


def test_importing_changes_no_setting_and_starts_no_back_end():
    script = """
import sys, jax, optax
before = dict(jax.config.values)
import hessagd
assert dict(jax.config.values) == before and "matplotlib" not in sys.modules
jax.config.update("jax_num_cpu_devices", 3)  # refused once a back end has started
print(len(jax.devices("cpu")))
"""
    assert python("-c", script).strip() == "3"


@pytest.mark.once
def test_the_wheel_from_a_git_url_is_typed_and_runs_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT / "hessagd", source / "hessagd", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    for command in (
        "init",
        "add .",
        "-c user.name=test -c user.email=test@example.org commit --no-gpg-sign -m test",
    ):
        subprocess.run(["git", *command.split()], cwd=source, check=True, capture_output=True)
    python(
        "-m",
        "pip",
        "wheel",
        "--no-deps",
        "--no-build-isolation",
        "-w",
        tmp_path,
        f"git+{source.as_uri()}",
    )
    (wheel,) = tmp_path.glob("*.whl")
    assert {"hessagd/py.typed", f"hessagd-{hessagd.__version__}.dist-info/licenses/LICENSE"} <= set(
        zipfile.ZipFile(wheel).namelist()
    )
    python("-m", "pip", "install", "--no-deps", "--target", tmp_path / "site", wheel)
    script = """
import hessagd
print(hessagd.__file__, hessagd.minimize_critical(lambda x: (x - 2) ** 2, 0).success)
"""
    printed = python(
        "-c", script, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    )
    assert printed.split() == [str(tmp_path / "site" / "hessagd" / "__init__.py"), "True"]


@pytest.mark.once
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_the_examples_of_a_page_run(page, tmp_path):
    """In one new interpreter, in order. A `print(...)  # text` line must print that text."""
    code = "\n".join(examples(page))
    printed = python("-c", code, cwd=tmp_path)
    assert printed
    for expected in re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE):
        assert expected in printed.splitlines()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings
            ], target


def test_the_headline_figures_are_those_of_the_benchmarks_and_leave_out_no_kind_of_problem():
    headlines, measured = (
        re.search(r"<!-- table: overview -->(.*?)<!-- end -->", page.read_text(), re.DOTALL)[1]
        for page in publish.PAGES
    )
    assert headlines == measured
    labels = [row.split("|")[1].strip() for row in headlines.strip().splitlines()[2:]]
    assert labels == list(overview.KINDS.values())


def test_the_package_is_described_alike_everywhere():
    description = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["description"]
    citation = (ROOT / "CITATION.cff").read_text()
    assert hessagd.__doc__ == f"{description}."
    assert f"abstract: {description}.\nversion: {hessagd.__version__}\n" in citation
    assert description.partition(", ")[2] in (ROOT / "README.md").read_text()
    assert f"\n## {hessagd.__version__}\n" in (ROOT / "CHANGELOG.md").read_text()
