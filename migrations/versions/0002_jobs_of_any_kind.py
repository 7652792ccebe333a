"""Jobs of any kind, sent as Celery tasks; labels, webhooks and read-only keys.

Tables that others refer to are only renamed and added to. To rebuild one, SQLite would drop it,
and with it every row that cascades from it.
"""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

_COLLECTIONS = ("feeders", "series", "jobs")


def upgrade() -> None:
    _rename_procurements()
    _extend_jobs()
    _number_items_by_tenant()
    _rebuild_runs()
    _add_workers_and_webhooks()
    op.add_column(
        "api_keys", sa.Column("read_only", sa.Boolean, nullable=False, server_default=sa.false())
    )


def _index(table: str, *columns: str) -> None:
    op.create_index(op.f(f"ix_{table}_{'_'.join(columns)}"), table, list(columns))


def _job_id(*, primary_key: bool = False) -> sa.Column[str]:
    refers = sa.ForeignKey("jobs.id", ondelete="CASCADE")
    return sa.Column("job_id", sa.String(36), refers, nullable=False, primary_key=primary_key)


def _rename_procurements() -> None:
    for index in (
        *("procurements_feeder_id", "procurements_state_tenant", "procurement_series_series_id"),
        *("procurements_tenant_number", "feeders_tenant_number", "series_tenant_number"),
    ):
        op.execute(f"DROP INDEX ix_{index}")
    op.rename_table("procurements", "jobs")
    op.rename_table("procurement_documents", "job_documents")
    op.rename_table("procurement_series", "job_series")
    for table in ("job_documents", "job_series", "intervals"):
        op.execute(f"ALTER TABLE {table} RENAME COLUMN procurement_id TO job_id")
    _index("jobs", "feeder_id")
    _index("jobs", "state", "tenant")
    _index("job_series", "series_id")


def _extend_jobs() -> None:
    for column in (
        sa.Column("kind", sa.String(30), nullable=False, server_default="procurement"),
        sa.Column("labels", sa.JSON, nullable=False, server_default="{}"),
        sa.Column("interval_s", sa.Double),
    ):
        op.add_column("jobs", column)
    op.execute(
        "ALTER TABLE jobs ADD COLUMN procurement_id VARCHAR(36) "
        "CONSTRAINT fk_jobs_procurement_id REFERENCES jobs (id)"
    )
    _index("jobs", "procurement_id")
    _index("jobs", "finished_s")
    op.add_column("job_documents", sa.Column("plan", sa.LargeBinary))
    op.create_table(
        "job_labels",
        _job_id(primary_key=True),
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("value", sa.Text, nullable=False),
    )


def _number_items_by_tenant() -> None:
    op.execute("ALTER TABLE tenants RENAME COLUMN served_s TO used_s")
    op.execute("UPDATE tenants SET used_s = 0")
    op.add_column("tenants", sa.Column("worked_s", sa.Double))
    op.add_column(
        "tenants", sa.Column("last_position", sa.BigInteger, nullable=False, server_default="0")
    )
    for table in _COLLECTIONS:
        op.add_column(
            table, sa.Column("position", sa.BigInteger, nullable=False, server_default="0")
        )
        op.execute(
            f"UPDATE {table} SET position = counted.place FROM (SELECT number, row_number() OVER "
            f"(PARTITION BY tenant ORDER BY number) AS place FROM {table}) AS counted "
            f"WHERE counted.number = {table}.number"
        )
        _index(table, "tenant", "position")
        op.execute(
            f"INSERT INTO tenants (name, used_s) SELECT DISTINCT tenant, 0 FROM {table} "
            "WHERE tenant NOT IN (SELECT name FROM tenants)"
        )
        op.execute(
            "UPDATE tenants SET last_position = last_position + "
            f"(SELECT count(*) FROM {table} WHERE tenant = tenants.name)"
        )


def _rebuild_runs() -> None:
    """No worker runs during a migration, so a run that was held waits again, at no cost."""
    kept = "procurement_id AS job_id, start, stop, attempt, losses"
    op.execute(f"CREATE TEMPORARY TABLE unfinished AS SELECT {kept} FROM runs")
    op.drop_table("runs")
    op.create_table(
        "runs",
        sa.Column("number", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        _job_id(),
        sa.Column("queue", sa.String(30), nullable=False),
        *(sa.Column(n, sa.Integer, nullable=False) for n in ("start", "stop", "attempt", "losses")),
        sa.Column("failure", sa.Text),
        sa.Column("sent_s", sa.Double),
        sa.Column("holder", sa.String(36)),
        sa.Column("claimed_s", sa.Double),
        sa.Column("leased_until_s", sa.Double),
        sa.UniqueConstraint("job_id", "start", name=op.f("uq_runs_job_id_start")),
        sa.CheckConstraint("start < stop", name=op.f("ck_runs_not_empty")),
        sqlite_autoincrement=True,
    )
    _index("runs", "leased_until_s")
    op.execute(
        "INSERT INTO runs (job_id, start, stop, attempt, losses, queue) "
        "SELECT *, 'voltreserve.solve' FROM unfinished"
    )
    op.drop_table("unfinished")


def _add_workers_and_webhooks() -> None:
    op.create_table(
        "workers",
        sa.Column("id", sa.String(36), primary_key=True),
        sa.Column("host", sa.String(255), nullable=False),
        sa.Column("solvers", sa.Integer, nullable=False),
        sa.Column("alive_until_s", sa.Double, nullable=False),
    )
    op.create_table(
        "webhooks",
        sa.Column("tenant", sa.String(100), primary_key=True),
        sa.Column("url", sa.Text, nullable=False),
        sa.Column("secret", sa.String(100), nullable=False),
        sa.Column("created_s", sa.Double, nullable=False),
    )
    address = sa.ForeignKey("webhooks.tenant", ondelete="CASCADE")
    op.create_table(
        "deliveries",
        sa.Column("id", sa.String(36), primary_key=True),
        sa.Column("tenant", sa.String(100), address, nullable=False),
        sa.Column("body", sa.LargeBinary, nullable=False),
        sa.Column("failures", sa.Integer, nullable=False),
        sa.Column("due_s", sa.Double, nullable=False),
    )
    _index("deliveries", "tenant", "due_s")
