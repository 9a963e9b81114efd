from pathlib import Path

import pytest

from tests.cli.scans import l1pareto


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def refused(capsys):
    """Run a command that must fail with one line and change no file. Returns the line."""

    def files():
        return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}

    def run(*arguments):
        before = files()
        capsys.readouterr()
        assert l1pareto(*arguments) == 2
        (line,) = capsys.readouterr().err.splitlines()
        assert files() == before
        return line

    return run
