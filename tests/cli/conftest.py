import pytest

from torchfof._cli.main import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `torchfof` in an empty folder, and returns all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        try:
            found = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            found = stop.code
        printed = "".join(capsys.readouterr())
        assert found == status, printed
        return printed

    return run
