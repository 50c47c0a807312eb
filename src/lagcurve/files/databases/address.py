"""Which database a URI names, and how to speak of it without its password."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal
from urllib.parse import unquote

from lagcurve.errors import LagcurveError, as_path, with_uris_scrubbed, without_password

Kind = Literal["SQLite", "DuckDB", "PostgreSQL"]

_SCHEMES: dict[str, Kind] = {"sqlite": "SQLite", "duckdb": "DuckDB"}
_SCHEMES |= {"postgresql": "PostgreSQL", "postgres": "PostgreSQL"}
IN_MEMORY = ":memory:"


@dataclass(frozen=True)
class Address:
    """A database: its kind, and the absolute path of its file or the URI of its server."""

    kind: Kind
    target: str = field(repr=False)

    def __str__(self) -> str:
        return without_password(self.target)

    @staticmethod
    def of(uri: object, base: Path | None = None) -> "Address":
        """Parse a URI, or the path of a database's file. A relative one starts in `base`, or the working folder."""
        if isinstance(uri, Address):
            return uri
        if not isinstance(uri, str | os.PathLike):
            raise LagcurveError(
                f"A database is named by a URI or a path, not by a {type(uri).__name__}. {_FORMS}"
            )
        base, text = base or Path.cwd(), os.fspath(uri)
        if not (match := re.match(r"(\w+)(?:\+\w+)?://(.*)", text, re.DOTALL)):
            if without_password(text) == text and (
                kind := _kind_of_file(path := base / as_path("uri", text))
            ):
                return Address(kind, str(path))
            raise LagcurveError(
                f"{without_password(text)!r} is neither a database's URI nor its file. {_FORMS}"
            )
        if (kind := _SCHEMES.get(match[1].lower())) is None:
            raise LagcurveError(
                f"Cannot query {without_password(text)!r}. {_FORMS} From any other database, pass an Arrow stream."
            )
        if kind == "PostgreSQL":
            return Address(kind, _server(match[2]))
        if kind == "DuckDB" and match[2].lstrip("/") in ("", IN_MEMORY):
            return Address(kind, IN_MEMORY)
        # By SQLAlchemy's convention an absolute path has a fourth slash, which is often forgotten.
        names = [match[2].removeprefix("/"), match[2]] if without_password(text) == text else []
        for path in (base / as_path("uri", each) for name in names for each in (name, unquote(name))):
            if path.is_file():
                return Address(kind, str(path))
        raise LagcurveError(f"There is no {kind} file at {without_password(text)!r}. Check the path.")

    def scrubbed(self, message: str) -> str:
        """A driver's message, without the password."""
        found = re.findall(r"://[^:/@]*:([^@/]+)@|password=([^&]+)", self.target, re.IGNORECASE)
        secrets = [secret for pair in found for secret in pair if secret]
        # A URI that cannot be parsed is quoted in pieces, which no search would find.
        if str(self) != self.target and re.search(r"\bURI\b|percent-encoded|connection option", message):
            return f"the URI is not valid. {_ENCODE.rstrip('.')}"
        for secret in secrets:
            message = message.replace(secret, "***").replace(unquote(secret), "***")
        return with_uris_scrubbed(message)


_FORMS = "Write sqlite:///claims.db, duckdb:///claims.duckdb or postgresql://user@host/database."
_ENCODE = "In a password, write @ as %40, / as %2F, & as %26 and % as %25; or put it in PGPASSWORD."


def _server(rest: str) -> str:
    """A PostgreSQL URI, from its part after `://`. It is refused if an unescaped password hides the host."""
    authority, _, path = rest.partition("/")
    # The driver would take a part of such a password for the host, and look it up.
    if authority.count("@") > 1 or "@" in re.sub(r"[?&]\w+=[^&]*", "", path):
        raise LagcurveError(
            f"Cannot tell where the host starts in {without_password(f'postgresql://{rest}')!r}. {_ENCODE}"
        )
    return f"postgresql://{rest}"


def _kind_of_file(path: Path) -> Kind | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(16)
    return "SQLite" if start == b"SQLite format 3\0" else "DuckDB" if start[8:12] == b"DUCK" else None


def quoted(*names: str) -> str:
    """Names as a quoted, dotted SQL identifier, such as `"schema"."table"`, so that none can be read as SQL."""
    return ".".join('"{}"'.format(name.replace('"', '""')) for name in names)
