"""Runs the code blocks of a Markdown page, as a reader would."""

import re
import shlex
import subprocess
from pathlib import Path

from helpers import ROOT, run_code, run_python

SET_UP = ("./run quickstart", "./run tests", "source .venv/bin/activate", "pip install")
"""`.ci/run` does these itself."""


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    return [text for language, text in found if not languages or language in languages]


def run_python_blocks(page):
    """Returns the page's variables, unless it needs a process of its own."""
    code, names = "\n".join(blocks(page, "python")), {"__name__": "page"}
    if "tf_keras" in code or "tensorflow_model" in code:  # Importing them changes the environment.
        run_code(code, cwd=".")
    else:
        exec(compile(code, str(page), "exec"), names)
    return names


def run_shell_blocks(page):
    """Returns what `make` printed."""
    from keras_l0 import cli

    printed = ""
    for line in "".join(blocks(page, "sh")).splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program == "keras-l0":
            assert cli.main(arguments) == 0, line
        elif "=" in program and arguments[0] == "keras-l0":
            run_python("-m", "keras_l0", *arguments[1:], cwd=".", **dict([program.split("=")]))
        elif program == "make":
            Path("examples").symlink_to(ROOT / "examples")
            printed += subprocess.check_output(
                [program, *arguments], stdin=subprocess.DEVNULL, text=True, timeout=120
            )
        else:
            assert line.startswith(SET_UP), line
    return printed


def compile_c_blocks(page):
    """Beside the headers that the page's Python wrote."""
    for code in blocks(page, "c"):
        Path("page.c").write_text(code)
        flags = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
        subprocess.run(["cc", *flags, "-c", "page.c"], check=True)
