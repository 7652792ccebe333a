"""Which version the database's schema has, and bringing it to the current one."""

from pathlib import Path
from typing import TYPE_CHECKING

from sqlalchemy import Connection, inspect, text

import migrations
from app.setup_error import SetupError
from app.store.database import Database
from app.store.tables import SCHEMA_REVISION

if TYPE_CHECKING:
    from alembic.config import Config

_FOLDER = Path(migrations.__file__).parent
_MIGRATION_LOCK = 0x566F6C74


def schema_revision(database: Database) -> str | None:
    with database.reading() as connection:
        if not inspect(connection).has_table("alembic_version"):
            return None
        revision: str | None = connection.scalar(text("SELECT version_num FROM alembic_version"))
        return revision


def alembic_config(connection: Connection) -> "Config":
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(_FOLDER).replace("%", "%%"))
    return config


def migrate(database: Database) -> bool:
    """Apply what is missing, in one transaction. Return whether anything was."""
    if schema_revision(database) == SCHEMA_REVISION:
        return False
    if database.engine.dialect.name == "sqlite":
        _fill_if_empty(database)
    if schema_revision(database) != SCHEMA_REVISION:
        _upgrade(database)
    return True


def _fill_if_empty(database: Database) -> None:
    with database.writing() as connection:
        if not inspect(connection).get_table_names():
            for statement in (_FOLDER / "new_sqlite.sql").read_text().split(";\n")[:-1]:
                connection.exec_driver_sql(statement)


def _upgrade(database: Database) -> None:
    from alembic import command, util

    with database.writing() as connection:
        if connection.dialect.name == "postgresql":
            connection.execute(text("SET LOCAL statement_timeout = 0"))
            connection.execute(text("SET LOCAL idle_in_transaction_session_timeout = 0"))
            # Replicas that start together migrate one after the other.
            connection.execute(text(f"SELECT pg_advisory_xact_lock({_MIGRATION_LOCK})"))
        try:
            command.upgrade(alembic_config(connection), "head")
        except util.CommandError as error:
            raise SetupError(
                f"The database was written by a newer VoltReserve, or another program: {error}"
            ) from None
