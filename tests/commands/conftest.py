import pytest

from app.cli import main


@pytest.fixture
def solve(capfd, tmp_path, monkeypatch):
    """Run the command in a folder of its own, and return its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")

    def run(*arguments):
        return main(["solve", *map(str, arguments)]), *capfd.readouterr()

    return run
