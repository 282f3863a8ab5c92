-- One key's tables, views and sequences. install() fills in the names in braces.

-- Neither table has a constraint, so that no write and no restore can trip one.
-- An upgrade from version 2 brings both along, so they are made as they were, and then added to.
CREATE TABLE IF NOT EXISTS private.log_{tag} (
    xid xid8 DEFAULT pg_current_xact_id(),
    key text,  -- one that version 2 logged
    note text,
    ordinal bigint,  -- grows within a transaction, which can so read its own new rows
    deferred boolean  -- on a transaction's first row: whether its wait is left to its commit
);
ALTER TABLE private.log_{tag}
    ADD entries text[],  -- keys, each with = before it
    ALTER entries SET STORAGE EXTERNAL,
    ADD size integer,  -- the number of keys
    ADD labels text,  -- the versions of enums' labels that the keys are spelt by
    ADD logged_before bigint;  -- the value of `logged` when the row was written
CREATE INDEX IF NOT EXISTS log_{tag}_xid_ordinal_idx ON private.log_{tag} (xid, ordinal);

-- A change that is replicated comes from no trigger of ours, and so defers nothing.
CREATE CONSTRAINT TRIGGER at_commit_{tag} AFTER UPDATE ON private.log_{tag}
DEFERRABLE INITIALLY DEFERRED FOR EACH ROW WHEN (NEW.deferred AND pg_trigger_depth() > 0)
EXECUTE FUNCTION bloomguard.at_commit_{tag}();

CREATE TABLE IF NOT EXISTS private.saved_{tag} (
    saved_by xid DEFAULT xid(pg_current_xact_id()),
    table_state text,
    partitions text,
    covers text,  -- a snapshot
    keys bigint,
    filter bytea
);
ALTER TABLE private.saved_{tag}
    ALTER filter SET STORAGE EXTERNAL,
    ADD piece integer,  -- on the further rows of a large filter, which hold nothing else
    ADD logged_before bigint;

-- Sequences hold these numbers because they are not transactional. nextval would change the
-- writer's lastval(), so they are only ever set.
CREATE SEQUENCE private.logged_{tag} MINVALUE 0;  -- about how many keys were ever logged
CREATE SEQUENCE private.swept_{tag} MINVALUE 0;   -- the page of the log that trim() looks at next

-- The quiet window's lock and times: see key.sql.
CREATE VIEW private.gate_{tag} AS SELECT;
CREATE {unlogged} SEQUENCE private.quiet_{tag} MINVALUE 0;  -- when the window ends
CREATE {unlogged} SEQUENCE private.debt_{tag} MINVALUE 0;   -- when past commits will have been paid off
CREATE {unlogged} SEQUENCE private.asked_{tag} MINVALUE 0;  -- about when a worker last wanted a window
CREATE SEQUENCE private.opener_{tag} MINVALUE 0;  -- on PostgreSQL 14, the transaction that last moved `quiet`
SELECT setval('private.quiet_{tag}', 0);

-- The log as workers read it: each entry is a note, or = and a key.
CREATE VIEW private.entries_{tag} AS
SELECT xid, ordinal, unnest(CASE
    -- Only an enum's rows have labels. Looking them up would cost more than all the rest of a poll.
    WHEN CASE WHEN labels IS NOT NULL THEN labels <> (SELECT concat(bloomguard.labels_of('{tag}'))) END
    THEN ARRAY['gap']
    ELSE coalesce(entries, ARRAY[coalesce('=' || key, note)])
END) AS entry FROM private.log_{tag};

-- The same, for a worker's own prepared statement, which costs a third less than a function.
-- It must fail without the right to read, and not look empty.
CREATE VIEW bloomguard.readable_{tag} WITH (security_barrier) AS
SELECT xid, entry FROM private.entries_{tag}
WHERE CASE WHEN false AND bloomguard.record_rows_{tag}() IS NULL THEN false  -- for the plan to depend on
    WHEN has_table_privilege(bloomguard.table_when_planned('{tag}'), 'SELECT')
    AND has_schema_privilege({schema}, 'USAGE')
    AND NOT row_security_active(bloomguard.table_when_planned('{tag}'))
THEN true ELSE bloomguard.deny() END;

-- Workers that were written for version 2 name these, and read nothing from them.
CREATE VIEW bloomguard.log_{tag} AS SELECT;
CREATE VIEW bloomguard.saved_{tag} AS SELECT;
