import pytest
from hypothesis import settings

from torchcsi.commands.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def run(capsys):
    """Runs a command that must succeed, and returns what it printed."""

    def call(*arguments):
        status = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return printed

    return call


@pytest.fixture
def refused(capsys):
    """Runs a command that must fail with one line, and returns that line."""

    def call(*arguments):
        status = main([str(argument) for argument in arguments])
        lines = capsys.readouterr().err.strip().splitlines()
        assert status != 0
        assert len(lines) == 1, lines
        return lines[0]

    return call
