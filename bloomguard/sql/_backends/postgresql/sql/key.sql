-- One key's objects. install() fills in the names in braces.

CREATE FUNCTION bloomguard.spec_{tag}() RETURNS bloomguard.spec LANGUAGE sql IMMUTABLE AS $k{tag}$
    SELECT {schema}::text, {table}::text, {columns}::text[]
$k{tag}$;

-- The longest window, in microseconds. set_window() replaces it.
CREATE FUNCTION bloomguard.window_{tag}() RETURNS bigint LANGUAGE sql IMMUTABLE AS 'SELECT 0::bigint';

-- Neither table has a constraint, so that no write and no restore can trip one.
CREATE TABLE bloomguard.log_{tag} (
    xid xid8 DEFAULT pg_current_xact_id(),
    key text,
    note text,
    ordinal bigint,  -- grows within a transaction, which can so read its own new rows
    deferred boolean  -- on a transaction's first row: whether its wait is left to its commit
);
CREATE INDEX ON bloomguard.log_{tag} (xid, ordinal);
ALTER TABLE bloomguard.log_{tag} REPLICA IDENTITY FULL;

CREATE TABLE bloomguard.saved_{tag} (
    saved_by xid DEFAULT xid(pg_current_xact_id()),
    table_state text,
    partitions text,
    covers text,  -- a snapshot
    keys bigint,
    filter bytea
);
ALTER TABLE bloomguard.saved_{tag} ALTER filter SET STORAGE EXTERNAL;
ALTER TABLE bloomguard.saved_{tag} REPLICA IDENTITY FULL;

-- The quiet window.
--
-- Invariant: no key becomes visible between a read of `quiet` and the time that was read.
-- A committing writer holds the gate, shared, from before it reads `quiet` until after its commit
-- is visible, and sleeps in between. `quiet` moves only while the gate is held exclusively.
--
-- Any role can take an advisory lock, but only these functions can lock the gate. Sequences hold
-- the times because they are not transactional. nextval would change the writer's lastval().
CREATE VIEW bloomguard.gate_{tag} AS SELECT;
CREATE SEQUENCE bloomguard.quiet_{tag} MINVALUE 0;   -- when the window ends
CREATE SEQUENCE bloomguard.opener_{tag} MINVALUE 0;  -- the transaction that last moved that
CREATE SEQUENCE bloomguard.debt_{tag} MINVALUE 0;    -- when past commits will have been paid off

CREATE FUNCTION bloomguard.wait_{tag}() RETURNS void LANGUAGE plpgsql SET lock_timeout = 0 AS $$
DECLARE
    cost bigint := bloomguard.commit_cost(bloomguard.window_{tag}());
    now bigint;
    owed bigint;
    quiet bigint;
BEGIN
    LOCK bloomguard.gate_{tag} IN ROW SHARE MODE;
    now := bloomguard.microseconds();
    owed := greatest(bloomguard.value_of('bloomguard.debt_{tag}') - now, 0);
    -- A transaction may turn read-only after it has written. A lost update does no harm.
    IF owed NOT BETWEEN 5 * cost AND 6 * cost AND NOT current_setting('transaction_read_only')::boolean THEN
        PERFORM setval('bloomguard.debt_{tag}', now + least(owed, 5 * cost) + cost);
    END IF;
    quiet := least(bloomguard.value_of('bloomguard.quiet_{tag}'), now + bloomguard.window_{tag}());
    IF quiet > now THEN
        PERFORM bloomguard.hold_other_gates();
        PERFORM pg_sleep((quiet - bloomguard.microseconds()) / 1e6);
    END IF;
END $$;

CREATE FUNCTION bloomguard.at_commit_{tag}() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM bloomguard.wait_{tag}();
    RETURN NULL;
END $$;

-- A row that is restored or replicated comes from no trigger of ours, and so defers nothing.
CREATE CONSTRAINT TRIGGER at_commit_{tag} AFTER INSERT ON bloomguard.log_{tag}
DEFERRABLE INITIALLY DEFERRED FOR EACH ROW WHEN (NEW.deferred AND pg_trigger_depth() > 0)
EXECUTE FUNCTION bloomguard.at_commit_{tag}();
ALTER TABLE bloomguard.log_{tag} ENABLE ALWAYS TRIGGER at_commit_{tag};

-- Opens or extends the window if that is needed and fair. Returns how much of it may be trusted.
CREATE FUNCTION bloomguard.open_{tag}(wanted bigint) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    shorter_than_a_restart CONSTANT bigint := 25000;
    longest bigint := bloomguard.window_{tag}();
    now bigint := bloomguard.microseconds();
    remaining bigint := bloomguard.value_of('bloomguard.quiet_{tag}') - now;
    owed bigint := bloomguard.value_of('bloomguard.debt_{tag}') - now;
    opener xid8;
BEGIN
    wanted := least(wanted, longest);
    IF wanted > 0 AND owed <= 3 * bloomguard.commit_cost(longest)
        -- With more than half of it left, another worker has just extended it.
        AND remaining NOT BETWEEN wanted / 2 AND longest
        -- A pause after a commit, in which a writer in a loop runs up enough debt to keep it shut.
        AND (owed <= 0 OR remaining NOT BETWEEN -longest / 5 AND 0)
        AND NOT current_setting('transaction_read_only')::boolean
        AND has_function_privilege('pg_sleep(float8)'::regprocedure, 'EXECUTE')  -- or writers could not wait
    THEN
        BEGIN
            LOCK bloomguard.gate_{tag} IN EXCLUSIVE MODE NOWAIT;
            longest := bloomguard.window_{tag}();  -- it may have been shortened before the lock
            now := bloomguard.microseconds();
            remaining := least(longest, greatest(wanted, bloomguard.value_of('bloomguard.quiet_{tag}') - now));
            PERFORM setval('bloomguard.opener_{tag}', concat(pg_current_xact_id())::bigint),
                setval('bloomguard.quiet_{tag}', now + remaining);
            RAISE SQLSTATE 'BG000';  -- rolling the block back frees the gate and keeps the setvals
        EXCEPTION
            WHEN lock_not_available THEN
                NULL;  -- a writer is committing
            WHEN SQLSTATE 'BG000' THEN
                -- A crash can lose an unflushed setval, so a window that might outlast one is flushed.
                PERFORM set_config('synchronous_commit',
                    CASE WHEN remaining > shorter_than_a_restart THEN 'local' ELSE 'off' END, true);
                RETURN remaining;
        END;
    END IF;
    IF remaining NOT BETWEEN 0 AND longest THEN
        RETURN 0;
    END IF;
    opener := concat(bloomguard.value_of('bloomguard.opener_{tag}'))::xid8;
    IF pg_visible_in_snapshot(opener, pg_current_snapshot()) THEN
        IF pg_xact_status(opener) = 'committed' THEN
            RETURN remaining;
        END IF;
    END IF;
    RETURN least(remaining, shorter_than_a_restart);
END $$;

-- The log.

-- Autovacuum locks the log for a moment, to shorten its file. That must not time a writer out.
CREATE FUNCTION bloomguard.record_{tag}() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET bytea_output = hex SET enable_seqscan = off
SET lock_timeout = 0 AS {trigger_source};

-- The rows of the transactions that have ended since a snapshot: each a note, or = and a key.
-- Those that are still running are stepped over, or each poll would wade through a bulk load.
CREATE FUNCTION bloomguard.entries_{tag}(since pg_snapshot) RETURNS SETOF text LANGUAGE sql STABLE AS $$
    SELECT coalesce('=' || key, note) FROM bloomguard.log_{tag}
    WHERE xid >= pg_snapshot_xmax(since) AND xid < pg_snapshot_xmax(pg_current_snapshot())
    UNION ALL
    SELECT coalesce('=' || key, note) FROM bloomguard.log_{tag} WHERE xid = ANY (ARRAY(
        SELECT running FROM pg_snapshot_xip(since) running
        WHERE pg_xact_status(running) IS DISTINCT FROM 'in progress'))
$$;

-- The log, for a worker's own prepared statement, which costs a third less than a function.
-- It must fail without the right to read, and not look empty.
CREATE VIEW bloomguard.readable_{tag} WITH (security_barrier) AS
SELECT xid, coalesce('=' || key, note) AS entry FROM bloomguard.log_{tag}
WHERE CASE WHEN has_table_privilege(bloomguard.table_when_planned('{tag}'), 'SELECT')
    AND has_schema_privilege({schema}, 'USAGE')
    AND NOT row_security_active(bloomguard.table_when_planned('{tag}'))
THEN true ELSE bloomguard.deny() END;

-- NULL unless the state is the `expected` one. Otherwise, in JSON: the new snapshot; the microseconds
-- for which no key can be committed; whether the table has a namesake; and the log's new entries.
CREATE FUNCTION bloomguard.poll_{tag}(
    expected text, since_text text, wanted bigint, caller bloomguard.caller DEFAULT current_user
) RETURNS text LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $k{tag}$
DECLARE
    since pg_snapshot := since_text;
    quiet bigint := 0;
    now text;
    entries text[];
    unusual boolean;
BEGIN
    -- Under an old snapshot, the state that is kept in the plan could be an old one.
    IF current_setting('transaction_isolation') <> 'read committed' OR expected IS NULL
        OR bloomguard.may(caller, {relation}::regclass, {schema}, 'SELECT') IS NOT TRUE THEN
        RETURN NULL;
    END IF;
    -- Naming the trigger's function, which is never called here, makes the plan depend on it too.
    IF expected IS DISTINCT FROM
        bloomguard.state_when_planned('{tag}', {relation}::regclass, 'bloomguard.log_{tag}'::regclass)
        OR (false AND bloomguard.record_{tag}() IS NULL)
    THEN
        IF expected IS DISTINCT FROM bloomguard.state_now('{tag}') THEN  -- not every change is DDL
            RETURN NULL;
        END IF;
    END IF;
    IF pg_is_in_recovery() THEN
        now := concat(bloomguard.snapshot_now(since));
    ELSE
        IF wanted > 0 THEN
            quiet := bloomguard.open_{tag}(wanted);
        END IF;
        now := concat(pg_current_snapshot());
    END IF;
    IF now = since_text THEN
        RETURN concat(json_build_array(now, quiet, NULL, NULL));
    END IF;
    SELECT ARRAY(SELECT * FROM bloomguard.entries_{tag}(since) LIMIT 5000),
        EXISTS (SELECT FROM pg_class
                WHERE relname = {table} AND (relrowsecurity OR oid <> {relation}::regclass))
    INTO entries, unusual;
    IF unusual THEN
        IF (SELECT relrowsecurity FROM pg_class WHERE oid = {relation}::regclass) THEN
            RETURN NULL;
        END IF;
        unusual := bloomguard.has_namesake({relation}::regclass);
    END IF;
    RETURN concat(json_build_array(now, quiet, unusual, entries));
END $k{tag}$;

-- For a transaction of the application's that may have written, on its own connection. `resolved` is
-- what the table's name means there. NULL unless the state is the `expected` one. Otherwise, in JSON:
-- the next `place`; the transaction's own keys from this one on; and others' entries since a snapshot.
CREATE FUNCTION bloomguard.inside_{tag}(
    expected text, since_text text, place text, resolved oid, caller bloomguard.caller DEFAULT current_user
) RETURNS text LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $k{tag}$
DECLARE
    own xid8 := pg_current_xact_id_if_assigned();
    first bigint := CASE WHEN split_part(place, ' ', 1) = concat(own) THEN split_part(place, ' ', 2) ELSE '0' END;
BEGIN
    IF (current_setting('transaction_isolation') = 'read committed' AND resolved = {relation}::regclass
        AND bloomguard.may(caller, resolved, {schema}, 'SELECT') AND expected IS NOT NULL) IS NOT TRUE THEN
        RETURN NULL;
    END IF;
    LOCK ONLY {relation_name} IN ACCESS SHARE MODE;  -- as the query would, and before the log, as DDL does
    IF expected IS DISTINCT FROM
        bloomguard.state_when_planned('{tag}', {relation}::regclass, 'bloomguard.log_{tag}'::regclass)
        OR (false AND bloomguard.record_{tag}() IS NULL)
    THEN
        IF expected IS DISTINCT FROM bloomguard.state_now('{tag}') THEN
            RETURN NULL;
        END IF;
    END IF;
    RETURN concat(json_build_array(
        concat(own, ' ', pg_stat_get_xact_tuples_inserted('bloomguard.log_{tag}'::regclass)),
        ARRAY(SELECT key FROM bloomguard.log_{tag} WHERE xid = own AND ordinal >= first LIMIT 5000),
        ARRAY(SELECT * FROM bloomguard.entries_{tag}(since_text::pg_snapshot) LIMIT 50)));
END $k{tag}$;
