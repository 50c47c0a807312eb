"""The `lagcurve` command."""

import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence

from cyclopts import App, CycloptsError

import lagcurve as lc
from lagcurve.cli.commands import check, combine, estimate, lag, periods, run
from lagcurve.cli.demo import demo
from lagcurve.errors import LagcurveError, LagcurveWarning, with_uris_scrubbed, without_password
from lagcurve.results.text import printable

BAD_INPUT = 2
_CHOICES = (
    r'\b(gaps|entry|outcome_timing|outcome_type|treatment_type|method|weighting|scale|origin|link)="(\w+)"'
)
"""An argument as the library's messages spell it, such as gaps="carry". The command line shows it as a flag."""

app = App(
    name="lagcurve",
    help="Counterfactual mean curves under treatment policies.\n\nThe exit status is 0, or 2 for bad input.",
    version=lambda: f"lagcurve {lc.__version__}",
    result_action="return_value",
)
_COMMANDS: list[Callable[..., None]] = [estimate, run, check, lag, periods, combine, demo]
for position, command in enumerate(_COMMANDS):
    app.command(command, sort_key=position)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status. Warnings and errors go to standard error as plain text."""
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    with_password = [
        each for each in arguments if re.search(r"://|password\s*=", each) and without_password(each) != each
    ]

    def say(label: str, message: object) -> None:
        text = str(message)
        for uri in with_password:
            text = text.replace(uri, without_password(uri))
        text = printable(with_uris_scrubbed(text))
        # A study file spells an option as Python does.
        if arguments[:1] != ["run"]:
            text = re.sub(_CHOICES, lambda found: f"--{found[1].replace('_', '-')} {found[2]}", text)
        print(f"{label}: {text}", file=sys.stderr)

    said: set[str] = set()

    def show_warning(message: object, *_: object, **__: object) -> None:
        # Several outputs may give the same warning.
        for line in () if str(message) in said else str(message).split("\n"):
            say("Warning", line)
        said.add(str(message))

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", LagcurveWarning)
        warnings.showwarning = show_warning
        try:
            app(arguments, exit_on_error=False, print_error=not with_password)
            sys.stdout.flush()
        except CycloptsError as error:
            if with_password:
                say("Error", error)
            return BAD_INPUT
        except BrokenPipeError:
            # The reader has what it wanted, as with `| head`. Python would complain again as it exits.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (LagcurveError, UnicodeEncodeError, MemoryError, OSError) as error:
            say("Error", _explained(error))
            return BAD_INPUT
    return 0


def _explained(error: Exception) -> str:
    """The error's cause and remedy, for the terminal."""
    if isinstance(error, UnicodeEncodeError):
        # Python keeps the bytes of an argument that is not UTF-8 as characters that nothing else accepts.
        return f"{error.object[:80]!a} is not valid text. Set the terminal or script to UTF-8."
    if isinstance(error, MemoryError):
        return "The memory ran out. Close other programs, or give a smaller --memory, to work on disk."
    if isinstance(error, OSError):
        return f"{error}. Check the path, its permissions and the free space."
    return str(error)
