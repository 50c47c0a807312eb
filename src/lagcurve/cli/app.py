"""The `lagcurve` command."""

import sys
import warnings
from collections.abc import Sequence

from cyclopts import App, CycloptsError

from lagcurve.cli.demo import demo
from lagcurve.errors import LagcurveError, LagcurveWarning

BAD_INPUT = 2

app = App(
    name="lagcurve", help="Counterfactual mean curves under treatment policies.", result_action="return_value"
)
app.command(demo)


def main(arguments: Sequence[str] | None = None) -> int:
    with warnings.catch_warnings():
        warnings.simplefilter("always", LagcurveWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
        try:
            app(arguments, exit_on_error=False)
        except CycloptsError:
            return BAD_INPUT
        except LagcurveError as error:
            print(f"Error: {error}", file=sys.stderr)
            return BAD_INPUT
    return 0
