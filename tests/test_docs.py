"""Runs every code block of the README and the docs, and every docstring example."""

import doctest
import importlib
import inspect
import pkgutil
import re
import shlex

import keras
import numpy as np
import pytest
from helpers import ROOT, run_code
from matplotlib import pyplot

import keras_l0
from keras_l0 import cli

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = [
    module.name
    for module in pkgutil.walk_packages(keras_l0.__path__, "keras_l0.")
    if not module.name.endswith("__main__")
    and ">>>" in inspect.getsource(importlib.import_module(module.name))
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", filter(blocks, PAGES), ids=lambda page: page.name)
def test_code_blocks_run(page):
    assert {language for language, _ in blocks(page)} <= {"python", "sh", "cpp"}
    code = "\n".join(text for language, text in blocks(page) if language == "python")
    if "tf_keras" in code or "tensorflow_model" in code:  # Importing them changes the environment.
        run_code(code, cwd=".")
    else:
        exec(compile(code, str(page), "exec"), {"__name__": "page"})
    for line in "".join(text for language, text in blocks(page) if language == "sh").splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program == "keras-l0":
            assert cli.main(arguments) == 0, line
        else:
            assert shlex.join([program, *arguments]) in (ROOT / ".ci/run").read_text()


@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples(name):
    given = {"keras": keras, "np": np, "keras_l0": keras_l0}
    failed, tried = doctest.testmod(importlib.import_module(name), extraglobs=given)
    assert tried and not failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text()):
        target = target or page.name
        assert (page.parent / target).exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", (page.parent / target).read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in titles], anchor


def test_the_api_page_has_every_name_and_argument():
    text = (ROOT / "docs/api.md").read_text()
    for name in set(keras_l0.__all__) - {"ExportError"}:
        (listed,) = re.findall(rf"`{name}\((.*?)\)`", text)
        arguments = [part.split("=")[0].strip("* ") for part in listed.split(",")]
        assert list(filter(None, arguments)) == list(
            inspect.signature(getattr(keras_l0, name)).parameters
        )
