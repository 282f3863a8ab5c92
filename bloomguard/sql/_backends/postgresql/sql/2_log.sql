-- Reading and bounding a key's log, scanning its table, and saving its filter.
--
-- A log row has a key or a note. Notes reach each reader in turn, as keys do:
--   'saved SEED'            a filter with this seed was saved
--   'dropped XID SNAPSHOT'  rows were deleted: none after this xid, and none that the snapshot lacks
--   'gap'                   a key could not be logged

-- A snapshot in which every visible transaction is visible to later statements too.
-- A standby's own lists no running transactions, so they are worked out, starting from `since`.
CREATE FUNCTION bloomguard.snapshot_now(since pg_snapshot) RETURNS pg_snapshot LANGUAGE plpgsql AS $$
DECLARE
    now pg_snapshot := pg_current_snapshot();
    running xid8[];
BEGIN
    IF NOT pg_is_in_recovery() THEN
        RETURN now;
    END IF;
    running := ARRAY(
        SELECT xid FROM (
            SELECT pg_snapshot_xip(since) UNION SELECT concat(generate_series(
                concat(greatest(pg_snapshot_xmin(now), pg_snapshot_xmax(since)))::bigint,
                concat(pg_snapshot_xmax(now))::bigint - 1))::xid8
        ) candidates (xid)
        WHERE CASE WHEN xid < pg_snapshot_xmax(now) THEN pg_xact_status(xid) = 'in progress' END
        ORDER BY xid);
    RETURN concat_ws(':', coalesce(running[1], pg_snapshot_xmax(now)), pg_snapshot_xmax(now),
        array_to_string(running, ','))::pg_snapshot;
END $$;

-- Call it just before the REPEATABLE READ transaction that reads the log or the table.
CREATE FUNCTION bloomguard.start_reading(
    tag text, since text, caller bloomguard.caller DEFAULT current_user, OUT server text, OUT now text
) LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM bloomguard.require(caller, tag, 'SELECT');
    IF bloomguard.server_state() IS NULL AND NOT current_setting('transaction_read_only')::boolean THEN
        INSERT INTO bloomguard.epoch DEFAULT VALUES;
    END IF;
    server := bloomguard.server_state();
    now := concat(bloomguard.snapshot_now(since::pg_snapshot));
END $$;

CREATE FUNCTION bloomguard.read_state(
    tag text, caller bloomguard.caller DEFAULT current_user, OUT server text, OUT own text, OUT partitions text
) LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT bloomguard.server_state(), bloomguard.table_state(tag), bloomguard.partitions(tag)
    FROM bloomguard.require(caller, tag, 'SELECT')
$$;

-- Whether the table's name could mean another table, under another search_path.
CREATE FUNCTION bloomguard.has_namesake(relation oid) RETURNS boolean
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN EXISTS (
        SELECT FROM pg_class own, pg_class other, pg_namespace n
        WHERE own.oid = relation AND other.relname = own.relname AND other.oid <> own.oid
            AND n.oid = other.relnamespace AND n.nspname !~ '^(information_schema|bloomguard(_[0-9]+)?)$');
END $$;

CREATE FUNCTION bloomguard.read_log(tag text, since text, caller bloomguard.caller DEFAULT current_user)
RETURNS SETOF text LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM bloomguard.require(caller, tag, 'SELECT');
    RETURN QUERY EXECUTE 'SELECT * FROM ' || bloomguard.named('entries', tag) || '($1)'
        USING since::pg_snapshot;
END $$;

-- The keys in some pages of one table or partition, each ended by a zero byte, or only their count.
-- The lock is given back before returning, so that a scan never makes DDL, and the writers behind
-- that, queue for long. The caller's one snapshot keeps a row that moves from being missed.
CREATE FUNCTION bloomguard.read_keys(
    tag text, member_oid bigint, first_page bigint, pages bigint, only_count boolean,
    caller bloomguard.caller DEFAULT current_user, OUT key_count bigint, OUT keys bytea, OUT is_last boolean
) LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
SET bytea_output = hex SET row_security = off SET max_parallel_workers_per_gather = 0 AS $$
DECLARE
    relation oid := bloomguard.require(caller, tag, 'SELECT');
    member oid := member_oid;
    ancestor oid := member;
    -- The owner can read a partition that another role made only through the table, which is slower.
    via regclass := CASE WHEN has_table_privilege(member, 'SELECT') THEN member ELSE relation END;
    source text := concat(via);
    file oid;
    in_pages boolean;
BEGIN
    WHILE ancestor <> relation LOOP
        ancestor := (SELECT inhparent FROM pg_inherits WHERE inhrelid = ancestor AND inhseqno = 1);
    END LOOP;
    SELECT relfilenode, amhandler = 'heap_tableam_handler'::regproc INTO file, in_pages
        FROM pg_class c JOIN pg_am m ON m.oid = c.relam WHERE c.oid = member AND ancestor = relation;
    IF NOT FOUND THEN
        RAISE insufficient_privilege USING MESSAGE = 'that is not a part of the table';
    END IF;
    BEGIN
        EXECUTE 'SELECT count(key), '
            || CASE WHEN only_count THEN 'NULL'
                    ELSE 'string_agg(convert_to(key, ''UTF8'') || decode(''00'', ''hex''), '''')' END
            || ' FROM (SELECT ' || bloomguard.key_sql(relation, (bloomguard.spec_of(tag)).column_names, 't')
            || ' AS key FROM ' || source || ' t WHERE tableoid = $3'
            || CASE WHEN in_pages THEN ' AND ctid >= $1 AND ctid < $2' ELSE '' END || ' OFFSET 0) keys'
            INTO key_count, keys
            USING concat('(', first_page, ',0)')::tid, concat('(', first_page + pages, ',0)')::tid, member;
        IF pg_relation_filenode(member) IS DISTINCT FROM file OR concat(via) <> source THEN
            RAISE undefined_table USING MESSAGE = 'the table was rewritten or renamed';
        END IF;
        is_last := NOT in_pages
            OR (first_page + pages) * current_setting('block_size')::bigint >= pg_relation_size(member);
        RAISE SQLSTATE 'BG000';
    EXCEPTION WHEN SQLSTATE 'BG000' THEN
        RETURN;  -- rolling the block back has freed its lock
    END;
END $$;

-- A row that was restored or replicated, or that anything but save() wrote, has another xmin.
CREATE FUNCTION bloomguard.read_saved(tag text, caller bloomguard.caller DEFAULT current_user)
RETURNS TABLE (own text, partitions text, covers text, keys bigint, filter bytea)
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM bloomguard.require(caller, tag, 'SELECT');
    RETURN QUERY EXECUTE 'SELECT table_state, partitions, covers, keys, filter FROM '
        || bloomguard.named('saved', tag) || ' WHERE saved_by = xmin LIMIT 1';
END $$;

-- Makes the caller the only one who is saving, until its transaction ends.
-- A saved filter can hide rows, so this is for roles that could delete them.
CREATE FUNCTION bloomguard.claim(tag text, caller bloomguard.caller DEFAULT current_user) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM bloomguard.require(caller, tag, 'SELECT'), bloomguard.require(caller, tag, 'DELETE');
    EXECUTE 'LOCK ' || bloomguard.named('saved', tag) || ' IN SHARE UPDATE EXCLUSIVE MODE NOWAIT';
END $$;

CREATE FUNCTION bloomguard.add_note(tag text, note text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE 'INSERT INTO ' || bloomguard.named('log', tag) || ' (note, ordinal) VALUES ($1, $2)'
        USING note, pg_stat_get_xact_tuples_inserted(bloomguard.named('log', tag)::regclass);
END $$;

-- The filter must hold the keys of every transaction that the snapshot `covers` can see.
CREATE FUNCTION bloomguard.save(
    tag text, own text, partitions text, covers text, keys bigint, filter bytea, seed bigint,
    caller bloomguard.caller DEFAULT current_user
) RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM bloomguard.claim(tag, caller);
    EXECUTE 'DELETE FROM ' || bloomguard.named('saved', tag);
    EXECUTE 'INSERT INTO ' || bloomguard.named('saved', tag)
        || ' (table_state, partitions, covers, keys, filter) VALUES ($1, $2, $3, $4, $5)'
        USING own, partitions, concat(covers::pg_snapshot), keys, filter;
    PERFORM bloomguard.add_note(tag, concat('saved ', seed));
END $$;

-- Deletes the oldest rows that the snapshot can see, and tells readers. It waits for no lock.
CREATE FUNCTION bloomguard.drop_rows(tag text, seen_by pg_snapshot, most bigint) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    log text := bloomguard.named('log', tag);
    newest xid8;
BEGIN
    EXECUTE 'WITH dropped AS (DELETE FROM ' || log || ' WHERE ctid = ANY (ARRAY(SELECT ctid FROM ' || log
        || ' WHERE xid < pg_snapshot_xmax($1) AND pg_visible_in_snapshot(xid, $1)'
        || ' ORDER BY xid LIMIT $2 FOR UPDATE SKIP LOCKED)) RETURNING xid)'
        || ' SELECT xid FROM dropped ORDER BY xid DESC LIMIT 1'
        INTO newest USING seen_by, most;
    IF newest IS NOT NULL THEN
        PERFORM bloomguard.add_note(tag, concat_ws(' ', 'dropped', newest, seen_by));
    END IF;
END $$;

-- Deletes the rows that the saved filter covers.
CREATE FUNCTION bloomguard.prune(tag text, caller bloomguard.caller DEFAULT current_user) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    covers pg_snapshot;
BEGIN
    PERFORM bloomguard.claim(tag, caller);
    -- Only a restore can have brought rows from the future.
    EXECUTE 'DELETE FROM ' || bloomguard.named('log', tag) || ' WHERE xid > $1'
        USING greatest(pg_current_xact_id(), pg_snapshot_xmax(pg_current_snapshot()));
    EXECUTE 'SELECT covers FROM ' || bloomguard.named('saved', tag) || ' WHERE saved_by = xmin' INTO covers;
    PERFORM bloomguard.drop_rows(tag, covers, NULL);
END $$;

-- A writer calls this for about one row in 1,000. Workers that may save keep the log shorter.
CREATE FUNCTION bloomguard.trim(tag text) RETURNS void
LANGUAGE plpgsql SET lock_timeout = '10ms' SET jit = off AS $$
DECLARE
    logged bigint := pg_stat_get_live_tuples(bloomguard.named('log', tag)::regclass);
    keys bigint;
BEGIN
    -- Under SERIALIZABLE, reading the log could fail this commit or another's.
    IF logged > 250000 AND current_setting('transaction_isolation') <> 'serializable' THEN
        EXECUTE 'SELECT max(keys) FROM ' || bloomguard.named('saved', tag) INTO keys;
        IF logged > coalesce(keys, 0) / 2 THEN
            PERFORM bloomguard.drop_rows(tag, pg_current_snapshot(), 2048);
        END IF;
    END IF;
EXCEPTION WHEN OTHERS THEN
    NULL;  -- the next writer tries again
END $$;
