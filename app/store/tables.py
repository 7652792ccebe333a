"""The schema. Times are seconds since 1970 on the database's clock; bodies are packed JSON."""

from typing import Literal, get_args

from sqlalchemy import (
    JSON,
    BigInteger,
    CheckConstraint,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    String,
    Table,
    Text,
    UniqueConstraint,
)

# The newest migration. Knowing it here spares the API from loading Alembic.
SCHEMA_REVISION = "0001"

State = Literal["queued", "running", "succeeded", "failed", "cancelled"]
UNFINISHED: tuple[State, ...] = ("queued", "running")

metadata = MetaData(
    naming_convention={
        "pk": "pk_%(table_name)s",
        "fk": "fk_%(table_name)s_%(column_0_name)s",
        "uq": "uq_%(table_name)s_%(column_0_N_name)s",
        "ix": "ix_%(table_name)s_%(column_0_N_name)s",
        "ck": "ck_%(table_name)s_%(constraint_name)s",
    }
)


def _number() -> Column[int]:
    """A key that only grows. SQLite counts up only a column that is typed INTEGER."""
    return Column("number", BigInteger().with_variant(Integer, "sqlite"), primary_key=True)


def _owned() -> list[Column[int] | Column[str] | Column[float]]:
    return [
        _number(),
        Column("id", String(36), nullable=False, unique=True),
        Column("tenant", String(100), nullable=False),
        Column("created_s", Double[float](), nullable=False),
    ]


def _part_of_procurement(*, primary_key: bool) -> Column[str]:
    return Column(
        "procurement_id",
        String(36),
        ForeignKey("procurements.id", ondelete="CASCADE"),
        nullable=False,
        primary_key=primary_key,
    )


tenants = Table(
    "tenants",
    metadata,
    Column("name", String(100), primary_key=True),
    Column("served_s", Double, nullable=False),
)

api_keys = Table(
    "api_keys",
    metadata,
    Column("id", String(8), primary_key=True),
    Column("tenant", String(100), nullable=False),
    Column("digest", String(64), nullable=False, unique=True),
    Column("created_s", Double, nullable=False),
    Column("revoked_s", Double),
)

sign_ins = Table(
    "sign_ins",
    metadata,
    Column("digest", String(64), primary_key=True),
    Column("key_id", String(8), ForeignKey("api_keys.id"), nullable=False),
    Column("expires_s", Double, nullable=False),
)

feeders = Table(
    "feeders",
    metadata,
    *_owned(),
    Column("name", Text, nullable=False),
    Column("summary", JSON, nullable=False),
    Column("warnings", JSON, nullable=False),
    Column("body", LargeBinary, nullable=False),
    Index(None, "tenant", "number"),
    sqlite_autoincrement=True,
)

series = Table(
    "series",
    metadata,
    *_owned(),
    Column("summary", JSON, nullable=False),
    Column("warnings", JSON, nullable=False),
    Column("body", LargeBinary, nullable=False),
    Index(None, "tenant", "number"),
    sqlite_autoincrement=True,
)

procurements = Table(
    "procurements",
    metadata,
    *_owned(),
    Column("feeder_id", String(36), ForeignKey("feeders.id"), nullable=False, index=True),
    Column("state", String(10), nullable=False),
    Column("done", Integer, nullable=False),
    Column("total", Integer, nullable=False),
    # A rough cost of one interval, by which short jobs go first.
    Column("weight", Double, nullable=False),
    Column("time_limit_s", Double, nullable=False),
    Column("started_s", Double),
    Column("finished_s", Double),
    Column("error", Text),
    Column("totals", JSON(none_as_null=True)),
    Column("idempotency_key", String(255)),
    Column("fingerprint", String(64)),
    UniqueConstraint("tenant", "idempotency_key"),
    CheckConstraint(f"state IN {get_args(State)}", name="state"),
    CheckConstraint("done <= total AND (state <> 'succeeded' OR done = total)", name="whole"),
    Index(None, "tenant", "number"),
    Index(None, "state", "tenant"),
    sqlite_autoincrement=True,
)

# Apart from `procurements`, so that counting progress never rewrites a large row.
procurement_documents = Table(
    "procurement_documents",
    metadata,
    _part_of_procurement(primary_key=True),
    Column("warnings", JSON, nullable=False),
    # The result without its intervals.
    Column("result_head", LargeBinary),
    Column("request", LargeBinary, nullable=False),
)

procurement_series = Table(
    "procurement_series",
    metadata,
    _part_of_procurement(primary_key=True),
    Column("series_id", String(36), ForeignKey("series.id"), primary_key=True, index=True),
)

# The queue: the steps start <= k < stop that are still to be done. Finished runs are deleted.
runs = Table(
    "runs",
    metadata,
    _number(),
    _part_of_procurement(primary_key=False),
    Column("start", Integer, nullable=False),
    Column("stop", Integer, nullable=False),
    Column("attempt", Integer, nullable=False),
    Column("losses", Integer, nullable=False),
    # Null while the run waits for a worker.
    Column("leased_until_s", Double, index=True),
    UniqueConstraint("procurement_id", "start"),
    CheckConstraint("start < stop", name="not_empty"),
    sqlite_autoincrement=True,
)

intervals = Table(
    "intervals",
    metadata,
    _part_of_procurement(primary_key=True),
    Column("k", Integer, primary_key=True, autoincrement=False),
    Column("body", LargeBinary, nullable=False),
)

# Workers count here, so that any API process can report for all of them.
counters = Table(
    "counters",
    metadata,
    Column("name", String(100), primary_key=True),
    Column("value", Double, nullable=False),
)
