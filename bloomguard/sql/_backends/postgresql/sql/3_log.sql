-- Reading and bounding the log, and storing snapshots.

CREATE FUNCTION bloomguard.table_of(schema_name text, table_name text) RETURNS oid
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
            WHERE n.nspname = schema_name::name AND c.relname = table_name::name);
END $$;

-- Whether the role behind a SECURITY DEFINER call has one of these rights on the table.
CREATE FUNCTION bloomguard.caller_may(relation oid, rights text) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN coalesce(has_table_privilege(
        coalesce(nullif(current_setting('role'), 'none'), session_user), relation, rights), false);
END $$;

-- Changes with any DDL that could put a key in the table unlogged, even if it is undone again:
-- a catalog row's xmin moves whenever the row is written.
CREATE FUNCTION bloomguard.fingerprint(relation oid, filter integer, column_names text[])
RETURNS text LANGUAGE plpgsql STABLE AS $$
DECLARE
    own text;
    has_children boolean;
BEGIN
    SELECT concat_ws(':', c.oid, c.relfilenode, c.relrowsecurity,
               (SELECT concat_ws('.', t.oid, t.xmin, p.xmin)
                FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid
                WHERE t.tgrelid = c.oid AND t.tgname = ('bloomguard_' || filter)::name),
               ARRAY(SELECT a.xmin FROM pg_attribute a
                     WHERE a.attrelid = c.oid AND a.attname = ANY (column_names::name[]))),
           c.relhassubclass
    INTO own, has_children FROM pg_class c WHERE c.oid = relation;
    IF has_children THEN
        RETURN own || (
            SELECT coalesce(encode(sha256(convert_to(string_agg(
                i.xmin || ' ' || bloomguard.fingerprint(i.inhrelid, filter, column_names),
                ',' ORDER BY i.inhrelid), 'UTF8')), 'hex'), '')
            FROM pg_inherits i WHERE i.inhparent = relation);
    END IF;
    RETURN own;
END $$;

-- The keys of the transactions that have ended since a snapshot; all of them if it is NULL.
-- Running transactions are stepped over, or each poll would wade through a bulk load's rows.
CREATE FUNCTION bloomguard.logged(filter_id integer, since pg_snapshot, most bigint)
RETURNS SETOF text LANGUAGE plpgsql STABLE AS $$
DECLARE
    running bigint[] := ARRAY(SELECT pg_snapshot_xip(pg_current_snapshot())::text::bigint);
    horizon bigint := pg_snapshot_xmax(pg_current_snapshot())::text::bigint;
    low bigint := pg_snapshot_xmax(since)::text::bigint;
    high bigint;
BEGIN
    IF since IS NULL OR pg_is_in_recovery() THEN  -- a standby's snapshots list no running ids
        low := coalesce(pg_snapshot_xmin(since)::text::bigint, 0);
    ELSE
        RETURN QUERY SELECT key FROM bloomguard.log WHERE filter = filter_id AND xid = ANY (ARRAY(
            SELECT pg_snapshot_xip(since)::text::bigint EXCEPT SELECT unnest(running))) LIMIT most;
    END IF;
    FOREACH high IN ARRAY running || horizon LOOP  -- in ascending order
        CONTINUE WHEN high < low;
        RETURN QUERY SELECT key FROM bloomguard.log
            WHERE filter = filter_id AND xid >= low AND xid < high LIMIT most;
        low := high + 1;
    END LOOP;
END $$;

-- All in the calling statement's snapshot. A cursor is good only while `state` stays the same.
CREATE FUNCTION bloomguard.poll(
    filter_id integer, since text, most bigint,
    OUT state text, OUT now text, OUT keys text[], OUT namesakes boolean, OUT commits bigint
) LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan
SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    f record;
    epoch text := 'standby';
BEGIN
    IF NOT pg_is_in_recovery() THEN
        SELECT token INTO epoch FROM bloomguard.epoch WHERE only_row;
    END IF;
    SELECT r.xmin AS generation, r.column_names, c.oid AS relation,
           EXISTS (SELECT FROM pg_class o WHERE o.relname = c.relname AND o.oid <> c.oid
               AND o.relnamespace::regnamespace::text NOT IN ('information_schema', 'bloomguard')
           ) AS namesakes,
           (SELECT last_value FROM bloomguard.commits) AS commits,
           (SELECT oid FROM pg_database WHERE datname = current_database()) AS database
    INTO f FROM bloomguard.filters r
    JOIN pg_namespace n ON n.nspname = r.schema_name::name
    JOIN pg_class c ON c.relname = r.table_name::name AND c.relnamespace = n.oid
    WHERE r.id = filter_id;
    IF NOT bloomguard.caller_may(f.relation, 'SELECT') THEN
        RETURN;
    END IF;
    state := bloomguard.fingerprint(f.relation, filter_id, f.column_names)
        || '/' || pg_relation_filenode('bloomguard.log') || ' ' || f.generation || ' '
        || f.database || ' ' || epoch || ' ' || date_part('epoch', pg_postmaster_start_time());
    now := pg_current_snapshot();
    namesakes := f.namesakes;
    commits := f.commits;
    IF most > 0 AND (now <> since OR epoch = 'standby') THEN
        keys := ARRAY(SELECT bloomguard.logged(filter_id, since::pg_snapshot, most));
    END IF;
END $$;

CREATE FUNCTION bloomguard.require(filter_id integer, rights text) RETURNS void
LANGUAGE plpgsql STABLE AS $$
BEGIN
    PERFORM FROM bloomguard.filters WHERE id = filter_id
        AND bloomguard.caller_may(bloomguard.table_of(schema_name, table_name), rights);
    IF NOT FOUND THEN
        RAISE insufficient_privilege USING MESSAGE = 'this needs ' || rights || ' on the table';
    END IF;
END $$;

CREATE FUNCTION bloomguard.read_log(filter_id integer, since text) RETURNS SETOF text
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM bloomguard.require(filter_id, 'SELECT');
    RETURN QUERY SELECT bloomguard.logged(filter_id, since::pg_snapshot, NULL);
END $$;

CREATE FUNCTION bloomguard.read_snapshot(filter_id integer)
RETURNS TABLE (fingerprint text, keys bigint, snapshot bytea)
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM bloomguard.require(filter_id, 'SELECT');
    RETURN QUERY SELECT f.fingerprint, f.keys, f.snapshot FROM bloomguard.filters f
        WHERE f.id = filter_id AND f.stored_by = f.xmin;
END $$;

-- Call it in the REPEATABLE READ transaction that made the snapshot. The update then fails if
-- another was stored meanwhile, and the delete leaves the rows that the snapshot does not cover.
CREATE FUNCTION bloomguard.store(filter_id integer, made_under text, key_count bigint, data bytea)
RETURNS text LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM bloomguard.require(filter_id, 'SELECT');
    PERFORM bloomguard.require(filter_id, 'INSERT, UPDATE, DELETE');
    UPDATE bloomguard.filters SET stored_by = pg_current_xact_id()::xid,
        fingerprint = made_under, keys = key_count, snapshot = data WHERE id = filter_id;
    DELETE FROM bloomguard.log WHERE filter = filter_id;
    RETURN pg_current_xact_id()::xid;
END $$;

CREATE FUNCTION bloomguard.start_epoch() RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT current_setting('transaction_read_only')::boolean THEN
        INSERT INTO bloomguard.epoch DEFAULT VALUES ON CONFLICT DO NOTHING;
    END IF;
END $$;

-- Guards empty the log long before this does. It is for when none is running, and bulk loads.
CREATE FUNCTION bloomguard.trim_log() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    done text := 'bloomguard.trimmed_' || NEW.filter;
BEGIN
    -- Under SERIALIZABLE, reading the log could fail this commit or another's.
    IF current_setting(done, true) = NEW.xid::text
        OR current_setting('transaction_isolation') = 'serializable' THEN
        RETURN NULL;
    END IF;
    PERFORM set_config(done, NEW.xid::text, true);
    BEGIN
        PERFORM FROM bloomguard.log WHERE filter = NEW.filter LIMIT 1 OFFSET (
            SELECT greatest(250000, max(keys) / 2) FROM bloomguard.filters WHERE id = NEW.filter);
        IF FOUND THEN
            DELETE FROM bloomguard.log WHERE ctid = ANY (ARRAY(
                SELECT ctid FROM bloomguard.log WHERE filter = NEW.filter FOR UPDATE SKIP LOCKED));
            INSERT INTO bloomguard.log (filter) VALUES (NEW.filter);
        END IF;
    EXCEPTION WHEN OTHERS THEN
        NULL;  -- the next writer tries again
    END;
    RETURN NULL;
END $$;

CREATE CONSTRAINT TRIGGER trim_log AFTER INSERT ON bloomguard.log
DEFERRABLE INITIALLY DEFERRED FOR EACH ROW
WHEN (hashtextextended(NEW.key, NEW.xid) & 8191 = 0)  -- about one row in 8,000
EXECUTE FUNCTION bloomguard.trim_log();
ALTER TABLE bloomguard.log ENABLE ALWAYS TRIGGER trim_log;
