"""Runs every code block of the README and the docs, and every docstring example."""

import code
import doctest
import importlib
import inspect
import pkgutil
import re

import keras
import numpy as np
import pages
import pytest
from c import runs
from helpers import ROOT
from matplotlib import pyplot

import keras_l0
from docs import make_api

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
MICROCONTROLLER = ROOT / "docs/tutorials/microcontroller.md"
MODULES = [
    module.name
    for module in pkgutil.walk_packages(keras_l0.__path__, "keras_l0.")
    if not module.name.endswith("__main__")
    and ">>>" in inspect.getsource(importlib.import_module(module.name))
]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    "page", [x for x in PAGES if pages.blocks(x) and x != MICROCONTROLLER], ids=name_of
)
def test_code_blocks_run(page):
    assert pages.blocks(page) == pages.blocks(page, "python", "sh", "c", "cpp")
    pages.run_python_blocks(page)
    pages.run_shell_blocks(page)
    if pages.blocks(page, "c"):
        runs.need("cc")
        pages.compile_c_blocks(page)


@pytest.mark.parametrize("page", [x for x in PAGES if pages.blocks(x, "python")], ids=name_of)
def test_python_blocks_can_be_pasted_at_the_prompt(page, capsys):
    console = code.InteractiveConsole()
    console.runcode = lambda _: None
    for line in "\n".join(pages.blocks(page, "python")).splitlines():
        console.push(line)
    assert "Error" not in capsys.readouterr().err


def test_the_tutorials_firmware_finds_the_digit():
    runs.need("cc", "make", "arm-none-eabi-gcc", "qemu-system-arm", "unicorn")
    digit = pages.run_python_blocks(MICROCONTROLLER)["y_test"][0]
    assert f"Class: {digit}\n" in pages.run_shell_blocks(MICROCONTROLLER)
    pages.compile_c_blocks(MICROCONTROLLER)


@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples(name):
    given = {"keras": keras, "np": np, "keras_l0": keras_l0}
    failed, tried = doctest.testmod(importlib.import_module(name), extraglobs=given)
    assert tried and not failed


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text()):
        target = target or page.name
        assert (page.parent / target).exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", (page.parent / target).read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in titles], anchor


def test_the_api_page_is_that_of_the_docstrings():
    assert make_api.PAGE.read_text("utf-8") == make_api.page(), "Run ./run docs"


@pytest.mark.parametrize("name", sorted(set(keras_l0.__all__) - {"ExportError"}))
def test_the_api_page_has_every_name_and_argument(name):
    (section,) = re.findall(rf"^### `{name}`\n(.*?)^##", make_api.page(), re.MULTILINE | re.DOTALL)
    arguments = set(inspect.signature(getattr(keras_l0, name)).parameters)
    described = set(re.findall(r"^- `\**(\w+)`", section, re.MULTILINE)) - {"update"}
    assert described == arguments or (not described and len(arguments) <= 2)


def test_the_manuals_first_page_leads_to_every_other():
    linked = re.findall(r"\]\((.*?\.md)", (ROOT / "docs/README.md").read_text())
    assert {ROOT / "docs" / x for x in [*linked, "README.md"]} == set(ROOT.glob("docs/**/*.md"))
