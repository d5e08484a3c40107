import json

import pytest
from helpers import folder_contents

from keras_l0 import cli


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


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
        before = folder_contents()
        capfd.readouterr()
        assert cli.main(arguments) == 1
        output = capfd.readouterr()
        assert not output.out and len(output.err) < 400
        assert folder_contents() == before
        return output.err

    return run
