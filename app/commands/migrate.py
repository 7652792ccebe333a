"""`voltreserve migrate`."""

import argparse

from app.commands.storage import open_database, place_of, settings_for
from app.store.schema import migrate
from app.store.tables import SCHEMA_REVISION


def run(args: argparse.Namespace) -> int:
    settings = settings_for(args, needs_broker=False)
    with open_database(settings) as database:
        when = "now" if migrate(database) else "already"
    print(f"The database {place_of(settings)} is {when} at schema {SCHEMA_REVISION}.")
    return 0
