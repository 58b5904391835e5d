"""The command without a process of its own, which saves the seconds that imports take."""

import io
from contextlib import redirect_stderr, redirect_stdout
from types import SimpleNamespace
from unittest import mock

from samegrid_cli import process
from samegrid_cli.main import main


def call(*arguments, status=0):
    with (
        mock.patch.object(process, "prepare"),  # its signal handlers would end pytest
        redirect_stdout(io.StringIO()) as stdout,
        redirect_stderr(io.StringIO()) as stderr,
    ):
        found = main([str(argument) for argument in arguments])
    assert found == status, stderr.getvalue()
    return SimpleNamespace(stdout=stdout.getvalue(), stderr=stderr.getvalue())
