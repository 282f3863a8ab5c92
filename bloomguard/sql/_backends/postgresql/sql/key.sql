-- One key's functions. install() fills in the names in braces.

CREATE OR REPLACE FUNCTION private.spec_{tag}() RETURNS bloomguard.spec LANGUAGE sql IMMUTABLE AS $k{tag}$
    SELECT {schema}::text, {table}::text, {columns}::text[]
$k{tag}$;

-- The longest window, in microseconds. set_window() replaces it.
CREATE OR REPLACE FUNCTION bloomguard.window_{tag}() RETURNS bigint LANGUAGE sql IMMUTABLE AS 'SELECT 0::bigint';

-- The quiet window.
--
-- Invariant: no key becomes visible between a read of `quiet` and the time that was read.
-- A committing writer holds the gate, shared, from before it reads `quiet` until after its commit
-- is visible, and sleeps in between. `quiet` moves only while the gate is held exclusively.
--
-- `quiet` is unlogged, so that moving it uses no transaction id. A crash or a failover empties it,
-- and a window may have been open then, so an empty `quiet` counts as a whole window.
-- PostgreSQL 14 has no unlogged sequences. There a window that might outlast a restart is flushed.

CREATE OR REPLACE FUNCTION bloomguard.wait_{tag}() RETURNS void LANGUAGE plpgsql SET lock_timeout = 0 AS $$
DECLARE
    cost bigint := bloomguard.commit_cost(bloomguard.window_{tag}());
    now bigint;
    paid_at bigint;
    quiet bigint;
    may_write boolean := NOT current_setting('transaction_read_only')::boolean;  -- it can turn so after a write
BEGIN
    LOCK private.gate_{tag} IN ROW SHARE MODE;
    now := bloomguard.microseconds();
    paid_at := bloomguard.value_of('private.debt_{tag}');
    IF may_write AND NOT bloomguard.is_most_debt(paid_at, bloomguard.window_{tag}()) THEN  -- a lost update does no harm
        PERFORM setval('private.debt_{tag}', least(greatest(paid_at, now), now + 5 * cost) + cost);
    END IF;
    quiet := pg_sequence_last_value('private.quiet_{tag}');
    IF quiet > now OR quiet IS NULL AND bloomguard.may_sleep() THEN
        PERFORM bloomguard.hold_other_gates();
        PERFORM pg_sleep((least(quiet, now + bloomguard.window_{tag}()) - bloomguard.microseconds()) / 1e6);
        IF quiet IS NULL AND may_write THEN
            PERFORM setval('private.quiet_{tag}', 0);
        END IF;
    END IF;
END $$;

CREATE OR REPLACE FUNCTION bloomguard.at_commit_{tag}() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM bloomguard.wait_{tag}();
    RETURN NULL;
END $$;

-- Opens or extends the window if that is needed and fair. Returns how much of it may be trusted.
CREATE OR REPLACE FUNCTION bloomguard.open_{tag}(wanted bigint) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    shorter_than_a_restart CONSTANT bigint := 25000;
    longest bigint := bloomguard.window_{tag}();
    now bigint := bloomguard.microseconds();
    remaining bigint := bloomguard.value_of('private.quiet_{tag}') - now;
    owed bigint := bloomguard.value_of('private.debt_{tag}') - now;
    may_write boolean := NOT current_setting('transaction_read_only')::boolean;
    is_logged boolean := '{unlogged}' = '';
    opener xid8;
BEGIN
    wanted := least(wanted, longest);
    IF wanted > 0 AND may_write AND abs(now - bloomguard.value_of('private.asked_{tag}')) > 500000 THEN
        PERFORM setval('private.asked_{tag}', now);
    END IF;
    IF wanted > 0 AND may_write AND owed <= 3 * bloomguard.commit_cost(longest)
        -- With more than half of it left, another worker has just extended it.
        AND remaining NOT BETWEEN wanted / 2 AND longest
        -- A pause after a commit, in which a writer in a loop runs up enough debt to keep it shut.
        AND (owed <= 0 OR remaining NOT BETWEEN -longest / 5 AND 0)
        AND bloomguard.may_sleep()
    THEN
        BEGIN
            LOCK private.gate_{tag} IN EXCLUSIVE MODE NOWAIT;
            longest := bloomguard.window_{tag}();  -- it may have been shortened before the lock
            now := bloomguard.microseconds();
            remaining := least(longest,
                greatest(wanted, coalesce(pg_sequence_last_value('private.quiet_{tag}') - now, longest)));
            IF is_logged THEN
                PERFORM setval('private.opener_{tag}', concat(pg_current_xact_id())::bigint);
            END IF;
            PERFORM setval('private.quiet_{tag}', now + remaining);
            RAISE SQLSTATE 'BG000';  -- rolling the block back frees the gate and keeps the setvals
        EXCEPTION
            WHEN lock_not_available THEN
                NULL;  -- a writer is committing
            WHEN SQLSTATE 'BG000' THEN
                IF is_logged THEN
                    PERFORM set_config('synchronous_commit',
                        CASE WHEN remaining > shorter_than_a_restart THEN 'local' ELSE 'off' END, true);
                END IF;
                RETURN remaining;
        END;
    END IF;
    IF remaining NOT BETWEEN 0 AND longest THEN
        RETURN 0;
    ELSIF NOT is_logged THEN
        RETURN remaining;
    END IF;
    opener := concat(bloomguard.value_of('private.opener_{tag}'))::xid8;
    IF pg_visible_in_snapshot(opener, pg_current_snapshot()) THEN
        IF pg_xact_status(opener) = 'committed' THEN
            RETURN remaining;
        END IF;
    END IF;
    RETURN least(remaining, shorter_than_a_restart);
END $$;

-- The log.

CREATE OR REPLACE FUNCTION bloomguard.record_{tag}() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS {record_row};

-- A worker locks the gate for a moment, and autovacuum the log. Neither may time a writer out.
CREATE OR REPLACE FUNCTION bloomguard.record_rows_{tag}() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET lock_timeout = 0 AS {record_rows};

-- Has the transaction that wrote this row of the log wait out the window, at its commit if it can.
-- Once is enough, so a setting remembers the row. The writer could forge that, so the row is checked.
CREATE OR REPLACE FUNCTION bloomguard.wait_later_{tag}(place tid) RETURNS void
LANGUAGE plpgsql SET enable_seqscan = off AS $$
DECLARE
    first_row text := current_setting('bloomguard.first_{tag}', true);
    defers boolean;
BEGIN
    IF starts_with(first_row, '(') THEN
        PERFORM FROM private.log_{tag}
            WHERE ctid = first_row::tid AND (xid = pg_current_xact_id()) IS TRUE AND deferred IS NOT NULL;
        IF FOUND THEN
            RETURN;
        END IF;
    END IF;
    defers := bloomguard.may_defer();
    UPDATE private.log_{tag} SET deferred = defers WHERE ctid = place RETURNING ctid INTO place;
    -- SET would leave an entry in pg_stat_statements for each value.
    IF has_function_privilege('set_config(text, text, boolean)'::regprocedure, 'EXECUTE') THEN
        first_row := set_config('bloomguard.first_{tag}', concat(place), true);
    ELSE  -- in a hardened database, each row waits as if it were the first
        SET LOCAL bloomguard.first_{tag} = unknown;
    END IF;
    IF NOT defers THEN
        PERFORM bloomguard.wait_{tag}();
    END IF;
END $$;

CREATE OR REPLACE FUNCTION bloomguard.append_{tag}(new_keys text[], new_labels text) RETURNS tid
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET lock_timeout = 0 AS $$
DECLARE
    place tid;
BEGIN
    <append.sql>
    RETURN place;
END $$;

-- The entries of the transactions that have ended since a snapshot.
-- Those that are still running are stepped over, or each poll would wade through a bulk load.
CREATE OR REPLACE FUNCTION bloomguard.entries_{tag}(since pg_snapshot) RETURNS SETOF text LANGUAGE sql STABLE AS $$
    SELECT entry FROM private.entries_{tag}
    WHERE xid >= pg_snapshot_xmax(since) AND xid < pg_snapshot_xmax(pg_current_snapshot())
    UNION ALL
    SELECT entry FROM private.entries_{tag} WHERE xid = ANY (ARRAY(
        SELECT running FROM pg_snapshot_xip(since) running
        WHERE pg_xact_status(running) IS DISTINCT FROM 'in progress'))
$$;

-- NULL unless the state is the `expected` one. Otherwise, in JSON: the new snapshot; the microseconds
-- for which no key can be committed; whether the table has a namesake; and the log's new entries.
CREATE OR REPLACE FUNCTION bloomguard.poll_{tag}(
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
    -- Naming the triggers' functions, which are never called here, makes the plan depend on them too.
    IF expected IS DISTINCT FROM
        bloomguard.state_when_planned('{tag}', {relation}::regclass, 'private.log_{tag}'::regclass)
        OR (false AND bloomguard.record_{tag}() IS NULL AND bloomguard.record_rows_{tag}() IS NULL)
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
CREATE OR REPLACE FUNCTION bloomguard.inside_{tag}(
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
        bloomguard.state_when_planned('{tag}', {relation}::regclass, 'private.log_{tag}'::regclass)
        OR (false AND bloomguard.record_{tag}() IS NULL AND bloomguard.record_rows_{tag}() IS NULL)
    THEN
        IF expected IS DISTINCT FROM bloomguard.state_now('{tag}') THEN
            RETURN NULL;
        END IF;
    END IF;
    RETURN concat(json_build_array(
        concat(own, ' ', pg_stat_get_xact_tuples_inserted('private.log_{tag}'::regclass)),
        ARRAY(SELECT CASE WHEN starts_with(entry, '=') THEN substr(entry, 2) END
            FROM private.entries_{tag} WHERE xid = own AND ordinal >= first LIMIT 5000),
        -- Rows that this transaction has trimmed are hidden from it, so it needs its own notes too.
        ARRAY(SELECT entry FROM private.entries_{tag} WHERE xid = own AND ordinal = -1
            UNION ALL SELECT * FROM bloomguard.entries_{tag}(since_text::pg_snapshot) LIMIT 50)));
END $k{tag}$;
