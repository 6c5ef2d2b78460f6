"""Every code block of the manual runs and prints what the page says."""

import contextlib
import doctest
import importlib
import io
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot
from support import DATA, ROOT

import gpu_afem as afem

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WITH_EXAMPLES = [p for p in sorted((ROOT / "gpu_afem").rglob("*.py")) if ">>>" in p.read_text()]
QUICK = {"problems.md", "solving.md", "estimators.md", "files.md", "systems.md", "contributing.md"}
ERROR_BAR = r"^(.+): \(?(\S+) ± ([\d.e+-]+)(?:\)(e\S+))? \((.+)\)$"


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def shell(script):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-ec", script], env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def error_bars(text):
    return {
        label: (float(value + power), float(error + power), kind)
        for label, value, error, power, kind in re.findall(ERROR_BAR, text, re.MULTILINE)
    }


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.thorough] * (name_of(page) not in QUICK))
        for page in PAGES
        if blocks(page)
    ],
    ids=name_of,
)
def test_every_block_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(DATA / "plate41.msh", "wall.msh")
    shutil.copytree(ROOT / "examples", "examples", ignore=shutil.ignore_patterns("out"))
    names, printed = {}, ""
    for language, block in blocks(page):
        match language:
            case "python":
                with contextlib.redirect_stdout(stream := io.StringIO()):
                    exec(block, names)
                pyplot.close("all")
                printed = stream.getvalue()
            case "sh" if block.startswith("python3 -m venv"):  # .ci/run takes these from the README
                assert page.name == "README.md"
            case "sh":
                printed = shell(block)
            case "toml":
                Path("case.toml").write_text(block, "utf-8")
                printed = shell("gpu-afem run case.toml")
            case "c":
                Path(re.match(r"// (\w+\.geo)", block)[1]).write_text(block, "utf-8")
            case "text":
                [(label, (value, error, kind))] = error_bars(block).items()
                found, found_error, found_kind = error_bars(printed)[label]
                assert abs(found - value) <= error + found_error and found_kind == kind
            case _:
                pytest.fail(f'nothing runs a block of the language "{language}"')


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_links_of_a_page_exist(page):
    links = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_each_public_name_has_an_entry_and_an_example_in_the_api():
    text = "".join(page.read_text("utf-8") for page in PAGES if page.parent.name == "api")
    entries = dict(re.findall(r"^::: gpu_afem\.(\S+)\n(.*?)(?=^:::|^# |\Z)", text, re.S | re.M))
    modules = "estimators", "goals", "marking", "solvers"
    names = {f"{module}.{name}" for module in modules for name in getattr(afem, module).__all__}
    assert entries.keys() == names | set(afem.__all__) - set(modules)
    assert [name for name, rest in entries.items() if f"afem.{name}" not in rest] == ["gallery"]


@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=lambda path: path.name)
def test_docstring_examples_are_true(path):
    name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    assert doctest.testmod(importlib.import_module(name)).failed == 0
