"""The ``samegrid`` command: parse, dispatch, and turn errors into exit statuses."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from samegrid.errors import Failure, InputError
from samegrid_cli import process
from samegrid_cli.arguments import parse
from samegrid_cli.honoured import check_honoured
from samegrid_cli.launch.children import die_with_parent, report_error


def main(argv: Sequence[str] | None = None) -> int:
    """0 done (and accepted); 1 failed; 2 bad input; 3 rejected or undecided."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    process.advise(arguments.command, getattr(arguments, "out", None))
    process.prepare()
    die_with_parent()
    try:
        check_honoured(arguments)
        status: int = import_module(f"samegrid_cli.{arguments.module}").execute(arguments)
        sys.stdout.flush()
        return status
    except (InputError, Failure) as error:
        report_error(str(error), error)
        return 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (OSError, MemoryError) as error:
        report_error(str(error) or "out of memory")
        return 1
    except RuntimeError as error:
        if "can't allocate memory" in str(error) or "out of memory" in str(error):
            report_error("out of memory. Use fewer paths or a smaller network.")
        elif "gloo" in str(error).lower() or type(error).__name__.startswith("Dist"):
            report_error(f"lost contact with another rank: {error}", knock_on=True)
        else:
            raise
        return 1
