import json
from pathlib import Path

import pytest

from keras_l0 import cli


@pytest.fixture
def result(capfd):
    def run(*arguments):
        capfd.readouterr()
        status = cli.main([*arguments, "--json"])
        output = capfd.readouterr()
        assert status == 0, output.err
        return json.loads(output.out)

    return run


@pytest.fixture
def refusal(capfd):
    def run(*arguments):
        before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
        capfd.readouterr()
        assert cli.main(arguments) == 1
        output = capfd.readouterr()
        assert not output.out and len(output.err) < 400
        assert {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()} == before
        return output.err

    return run
