"""lagcurve's error and warning classes, checks of arguments, and the wording that messages share."""

import difflib
import os
import re
import warnings
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path
from types import FrameType


class LagcurveError(ValueError):
    """Raised when lagcurve refuses the data or an argument. The message names the cause and the remedy."""


class LagcurveWarning(UserWarning):
    """A warning about a result that was computed all the same."""


@dataclass
class Messages:
    """What a run tells its user, each text once: notes for the summary, and warnings, which are also issued."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            warn(text)


def warn(text: str) -> None:
    """Issue a warning that points at the user's own line."""
    import inspect

    package = Path(__file__).parent
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and (
        Path(frame.f_code.co_filename).is_relative_to(package)
        or frame.f_globals.get("__name__") == "contextlib"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, LagcurveWarning, stacklevel=level)


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def shown(value: object) -> str:
    """A value as a message quotes it."""
    return repr(value) if isinstance(value, str) else "null" if value is None else str(value)


def listed(values: Iterable[object], most: int = 8) -> str:
    """The first `most` values as a message quotes them, and how many more there are."""
    texts = [shown(value) for value in values]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def without_password(uri: str) -> str:
    """A URI as a message may quote it. All is hidden that could be part of a password, however that is escaped."""
    uri = re.sub(r"(?is)((?:password|pwd)\s*=).*", r"\1***", uri)
    return re.sub(r"(?s)(://[^:/]*:|^[^:/]{2,}:(?!//)).*@", r"\1***@", uri)


def with_uris_scrubbed(text: str) -> str:
    """The text with the password hidden in each URI that it holds."""
    return re.sub(r"\w+://\S+", lambda found: without_password(found[0]), text)


def suggestion(name: str, known: Collection[str]) -> str:
    """A sentence that suggests the nearest known name, or lists the choices if none is near."""
    by_folded = {candidate.casefold().strip(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.casefold().strip(), by_folded, n=1)
    return f"Did you mean {by_folded[nearest[0]]!r}?" if nearest else f"Choose from {listed(known, 20)}."


def require_choice(argument: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise LagcurveError(f"{argument}={value!r} is not an option. Choose from {listed(choices)}.")


def require_count(argument: str, value: object, least: int, otherwise: str = "") -> None:
    """Refuse all but a whole number of at least `least`. `otherwise` is added to the end of the message."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise LagcurveError(f"{argument}={value!r} must be a whole number, at least {least}{otherwise}.")


def require_flag(argument: str, value: object) -> None:
    if not is_one_of(value, (True, False)):
        raise LagcurveError(f"{argument}={value!r} must be True or False.")


def is_one_of(value: object, choices: Collection[object]) -> bool:
    """`value in choices`, also for an array, an expression or pandas' NA, whose `==` gives no plain answer."""
    try:
        return value in choices
    except (TypeError, ValueError):
        return False


def as_path(argument: str, value: object) -> Path:
    """The path with `~` expanded, if the system could have a file of that name."""
    if not isinstance(value, str | os.PathLike):
        raise LagcurveError(f"{argument} must be a path, as text or a Path, not a {type(value).__name__}.")
    try:
        path = Path(value).expanduser()
        with suppress(FileNotFoundError, NotADirectoryError):
            path.resolve().stat()
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error).rstrip(".")
        raise LagcurveError(
            f"{argument}={str(value)!r} cannot be used ({cause}). Give another path."
        ) from error
    return path


def missing_extra(package: str, purpose: str, extra: str) -> LagcurveError:
    """The error for an optional `package` that `purpose` needs and that is not installed."""
    return LagcurveError(
        f"{purpose} needs the package {package!r}, which comes with lagcurve's {extra!r} extra. "
        f'In the lagcurve folder, run: pip install ".[{extra}]"'
    )
