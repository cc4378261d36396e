//! Preparing a session, and the schema.

use causalmesh_protocol::Identity;

use super::PostgresConnection;
use crate::{
    StoreError,
    error::unknown_format,
    layout::{CALL_TIMEOUT, FORMAT, capped},
    remote::Failure,
};

/// The schema's name reaches SQL only as a parameter. Our functions rely on seeing what was committed
/// while they waited for the lock. A plan made while a table was small must not scan it once it
/// has grown. The time limits free the lock from a node that has given up or vanished.
const SESSION: &str = "
    SELECT pg_is_in_recovery(),
        set_config('causalmesh.schema', $1, false),
        set_config('search_path', quote_ident($1), false),
        set_config('default_transaction_isolation', 'read committed', false),
        set_config('enable_seqscan', 'off', false),
        set_config('enable_bitmapscan', 'off', false),
        set_config('plan_cache_mode', 'force_generic_plan', false),
        set_config('jit', 'off', false),
        set_config('client_min_messages', 'error', false),
        set_config('statement_timeout', $2::text, false),
        set_config('idle_in_transaction_session_timeout', $2::text, false),
        set_config('tcp_keepalives_idle', '5', false),
        set_config('tcp_keepalives_interval', '1', false),
        set_config('tcp_keepalives_count', '5', false)";

/// The lock makes nodes that start together create the layout once.
const CREATE_TABLES: &str = concat!(
    "DO $layout$
    DECLARE
        schema_name text := current_setting('causalmesh.schema');
    BEGIN
        PERFORM pg_advisory_xact_lock(hashtext('causalmesh'), hashtext(schema_name));
        IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = schema_name) THEN
            EXECUTE format('CREATE SCHEMA %I', schema_name);
        END IF;
        IF NOT (SELECT has_schema_privilege(oid, 'USAGE') FROM pg_namespace WHERE nspname = schema_name) THEN
            RAISE insufficient_privilege USING MESSAGE = format('permission denied for schema %s', schema_name);
        END IF;
        IF EXISTS (SELECT FROM pg_tables WHERE schemaname = schema_name AND tablename = 'causalmesh_state') THEN
            IF EXISTS (SELECT FROM causalmesh_state) THEN RETURN; END IF;
        END IF;\n",
    include_str!("tables.sql"),
    "END $layout$"
);

/// Raise it with every change of a function, which must go on serving nodes of earlier revisions.
const FUNCTIONS_REVISION: i64 = 1;
const FUNCTIONS: &str = concat!(
    include_str!("state.sql"),
    include_str!("append.sql"),
    include_str!("read.sql"),
    include_str!("trim.sql"),
);

impl PostgresConnection {
    pub(super) async fn prepare_session(&self, schema: &str) -> Result<(), Failure> {
        let row = self.query_row(SESSION, &[&schema, &capped(CALL_TIMEOUT.as_millis())]).await?;
        if row.try_get(0)? {
            return Err(StoreError::Config(
                "this PostgreSQL is a standby: point the store URL at the primary".into(),
            )
            .into());
        }
        Ok(())
    }

    /// A later format may lack any other column, and any of our functions.
    pub(super) async fn format(&self) -> Result<Option<i64>, Failure> {
        self.number("SELECT format::bigint FROM causalmesh_state").await
    }

    /// Creates the layout, with `fresh` as its identity, unless there is one.
    pub(super) async fn ensure_layout(&self, fresh: &Identity) -> Result<(), Failure> {
        match self.format().await? {
            Some(FORMAT) => {}
            Some(format) => return Err(unknown_format(format).into()),
            None => self.create_tables(fresh).await?,
        }
        if self.number("SELECT causalmesh_revision()").await? < Some(FUNCTIONS_REVISION) {
            self.replace_functions().await?;
        }
        Ok(())
    }

    /// Functions hold no data, so they are brought up to date in place. A dump of only the tables has none.
    async fn replace_functions(&self) -> Result<(), Failure> {
        let replace = format!(
            "DO $functions$ BEGIN
                PERFORM pg_advisory_xact_lock(hashtext('causalmesh'), hashtext(current_setting('causalmesh.schema')));
                IF EXISTS (
                    SELECT FROM pg_proc JOIN pg_namespace ON pg_namespace.oid = pronamespace
                    WHERE proname = 'causalmesh_revision' AND nspname = current_setting('causalmesh.schema')
                ) THEN
                    IF causalmesh_revision() >= {FUNCTIONS_REVISION} THEN RETURN; END IF;
                END IF;
                {FUNCTIONS}
                CREATE OR REPLACE FUNCTION causalmesh_revision() RETURNS bigint LANGUAGE sql
                AS 'SELECT {FUNCTIONS_REVISION}::bigint';
            END $functions$"
        );
        Ok(self.client.batch_execute(&replace).await?)
    }

    async fn create_tables(&self, fresh: &Identity) -> Result<(), Failure> {
        // The statements of one message share a transaction, and take no parameters. These are numbers.
        let (id, generation) = (fresh.id.0.cast_signed(), fresh.generation);
        let insert = format!(
            "INSERT INTO causalmesh_state (format, id, generation, token_key)
             VALUES ({FORMAT}, {id}, {generation}, decode(current_setting('causalmesh.token_key'), 'hex'))
             ON CONFLICT DO NOTHING"
        );
        // The key goes ahead as a parameter, to keep it out of the server's log of failed statements.
        self.query(
            "SELECT set_config('causalmesh.token_key', encode($1, 'hex'), false)",
            &[&&fresh.token_key[..]],
        )
        .await?;
        Ok(self.client.batch_execute(&format!("{CREATE_TABLES}; {insert}")).await?)
    }

    /// Names the settings under which confirmed writes may be lost.
    pub(super) async fn warnings(&self) -> Result<Vec<String>, Failure> {
        let rows = self
            .query("SELECT name FROM unnest(ARRAY['fsync', 'synchronous_commit']) name WHERE current_setting(name) = 'off'", &[])
            .await?;
        let warning = |name: &str| {
            format!("PostgreSQL may lose writes in a crash ({name} is off): set {name} = on")
        };
        rows.iter().map(|row| Ok(warning(row.try_get(0)?))).collect()
    }
}
