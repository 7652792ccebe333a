"""Opening the database for a command, with each way in which that fails put plainly."""

import argparse
from collections.abc import Iterator
from contextlib import closing, contextmanager

from sqlalchemy.exc import DatabaseError

from app.settings import Settings, read_settings
from app.setup_error import SetupError
from app.store.database import UNAVAILABLE, Database, cause
from app.store.schema import migrate, schema_revision
from app.store.tables import SCHEMA_REVISION

_LONGEST_TENANT = 100


def settings_for(args: argparse.Namespace, *, needs_broker: bool) -> Settings:
    return read_settings(needs_broker=needs_broker, data_dir=getattr(args, "data_dir", None))


def make_data_dir(settings: Settings) -> None:
    try:
        settings.data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise SetupError(
            f"The data directory {settings.data_dir} cannot be made: {error.strerror}. "
            "Choose another with --data-dir."
        ) from None


def place_of(settings: Settings) -> str:
    return "on the Postgres server" if settings.deployed else f"in {settings.data_dir}"


@contextmanager
def open_database(settings: Settings) -> Iterator[Database]:
    if not settings.deployed:
        make_data_dir(settings)
    try:
        with closing(Database(settings)) as database:
            yield database
    except (DatabaseError, *UNAVAILABLE) as error:
        place = place_of(settings)
        raise SetupError(f"The database {place} cannot be used: {cause(error)}") from None


@contextmanager
def current_database(settings: Settings) -> Iterator[Database]:
    with open_database(settings) as database:
        if not settings.deployed:
            migrate(database)
        elif schema_revision(database) != SCHEMA_REVISION:
            raise SetupError(
                "The database is not at the current schema: run `voltreserve migrate`."
            )
        yield database


def checked_tenant(name: str) -> str:
    if not (0 < len(name) <= _LONGEST_TENANT and name.isprintable() and name == name.strip()):
        raise SetupError(
            f"A tenant's name is 1 to {_LONGEST_TENANT} printable characters, "
            "with no space at either end."
        )
    return name
