-- Reading and bounding a key's log, scanning its table, and saving its filter.
--
-- A log row has keys or a note. Notes reach each reader in turn, as keys do:
--   'saved SEED'            a filter with this seed was saved
--   'dropped XID SNAPSHOT'  rows were deleted: none after this xid, and none that the snapshot lacks
--   'gap'                   a key could not be logged, or is spelt differently now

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
        INSERT INTO private.epoch DEFAULT VALUES;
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
SET row_security = off SET max_parallel_workers_per_gather = 0 AS $$
DECLARE
    relation oid := bloomguard.require(caller, tag, 'SELECT');
    member oid := member_oid;
    ancestor oid := member;
    -- The owner can read a partition that another role made only through the table, which is slower.
    via regclass := CASE WHEN has_table_privilege(member, 'SELECT') THEN member ELSE relation END;
    source text := concat(via);
    sql record := bloomguard.key_sql(relation, (bloomguard.spec_of(tag)).column_names, 't');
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
            || ' FROM (SELECT substr(' || sql.entry || ', 2) AS key FROM ' || source
            || ' t WHERE tableoid = $3 AND ' || sql.has_key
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
    RETURN QUERY EXECUTE 'WITH own AS (SELECT * FROM ' || bloomguard.hidden('saved', tag) || ' WHERE saved_by = xmin)'
        || ' SELECT table_state, partitions, covers, keys,'
        || ' (SELECT string_agg(filter, '''' ORDER BY piece NULLS FIRST) FROM own) FROM own WHERE piece IS NULL LIMIT 1';
END $$;

-- Makes the caller the only one who is saving, until its transaction ends.
-- A saved filter can hide rows, so this is for roles that could delete them.
CREATE FUNCTION bloomguard.claim(tag text, caller bloomguard.caller DEFAULT current_user) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM bloomguard.require(caller, tag, 'SELECT'), bloomguard.require(caller, tag, 'DELETE');
    EXECUTE 'LOCK ' || bloomguard.hidden('saved', tag) || ' IN SHARE UPDATE EXCLUSIVE MODE NOWAIT';
END $$;

CREATE FUNCTION bloomguard.value_of(counter regclass) RETURNS bigint LANGUAGE sql AS $$
    SELECT coalesce(pg_sequence_last_value(counter), 0)
$$;

CREATE FUNCTION bloomguard.add_note(tag text, note text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE 'INSERT INTO ' || bloomguard.hidden('log', tag) || ' (note, ordinal, logged_before) VALUES ($1, -1, $2)'
        USING note, bloomguard.value_of(bloomguard.hidden('logged', tag)::regclass);
END $$;

-- The filter must hold the keys of every transaction that the snapshot `covers` can see.
CREATE FUNCTION bloomguard.save(
    tag text, own text, partitions text, covers text, keys bigint, filter bytea, seed bigint,
    caller bloomguard.caller DEFAULT current_user
) RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM bloomguard.claim(tag, caller);
    EXECUTE 'DELETE FROM ' || bloomguard.hidden('saved', tag);
    EXECUTE 'INSERT INTO ' || bloomguard.hidden('saved', tag)
        || ' (table_state, partitions, covers, keys, filter, logged_before) VALUES ($1, $2, $3, $4, $5, $6)'
        USING own, partitions, concat(covers::pg_snapshot), keys, filter,
            bloomguard.value_of(bloomguard.hidden('logged', tag)::regclass);
    PERFORM bloomguard.add_note(tag, concat('saved ', seed));
END $$;

-- Adds to the filter that this transaction has saved. A driver copies a value several times to send it.
CREATE FUNCTION bloomguard.save_more(
    tag text, piece bigint, filter bytea, caller bloomguard.caller DEFAULT current_user
) RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM bloomguard.claim(tag, caller);
    EXECUTE 'INSERT INTO ' || bloomguard.hidden('saved', tag) || ' (piece, filter) VALUES (coalesce($1, 0), $2)'
        USING piece, filter;
END $$;

-- Deletes rows that the snapshot can see, and tells readers. It waits for no lock.
-- Returns whether it deleted any.
CREATE FUNCTION bloomguard.drop_rows(tag text, places tid[], seen_by pg_snapshot) RETURNS boolean
LANGUAGE plpgsql SET enable_seqscan = off SET jit = off AS $$
DECLARE
    log text := bloomguard.hidden('log', tag);
    newest xid8;
BEGIN
    EXECUTE 'WITH dropped AS (DELETE FROM ' || log || ' WHERE ctid = ANY (ARRAY(SELECT ctid FROM ' || log
        || ' WHERE ctid = ANY ($1) AND pg_visible_in_snapshot(xid, $2) FOR UPDATE SKIP LOCKED)) RETURNING xid)'
        || ' SELECT xid FROM dropped ORDER BY xid DESC LIMIT 1'
        INTO newest USING places, seen_by;
    IF newest IS NOT NULL THEN
        PERFORM bloomguard.add_note(tag, concat_ws(' ', 'dropped', newest, seen_by));
    END IF;
    RETURN newest IS NOT NULL;
END $$;

-- Deletes the rows that the saved filter covers.
CREATE FUNCTION bloomguard.prune(tag text, caller bloomguard.caller DEFAULT current_user) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    covers pg_snapshot;
    places tid[];
BEGIN
    PERFORM bloomguard.claim(tag, caller);
    -- Only a restore can have brought rows from the future.
    EXECUTE 'DELETE FROM ' || bloomguard.hidden('log', tag) || ' WHERE xid > $1'
        USING greatest(pg_current_xact_id(), pg_snapshot_xmax(pg_current_snapshot()));
    EXECUTE 'SELECT covers FROM ' || bloomguard.hidden('saved', tag) || ' WHERE saved_by = xmin AND piece IS NULL'
        INTO covers;
    EXECUTE 'SELECT array_agg(ctid) FROM ' || bloomguard.hidden('log', tag) || ' WHERE xid < pg_snapshot_xmax($1)'
        INTO places USING covers;
    PERFORM bloomguard.drop_rows(tag, places, covers);
END $$;

-- Bounds the log while no worker saves. A writer calls it for about every 256 keys that it logs, or
-- for each larger array. Whatever has piled up, it reads 64 pages, and deletes 4 keys for each new one.
CREATE FUNCTION bloomguard.trim(tag text, added bigint) RETURNS void LANGUAGE plpgsql SET jit = off AS $$
DECLARE
    log text := bloomguard.hidden('log', tag);
    logged bigint := setval(bloomguard.hidden('logged', tag)::regclass,
        bloomguard.value_of(bloomguard.hidden('logged', tag)::regclass) + added);
    page bigint := bloomguard.value_of(bloomguard.hidden('swept', tag)::regclass);
    isolation text := current_setting('transaction_isolation');
    kept bigint;
    unsaved bigint;
    places tid[];
    has_more boolean;
    trims bigint;
BEGIN
    IF isolation = 'serializable' THEN
        RETURN;  -- reading the log could fail this commit or another's
    END IF;
    EXECUTE 'SELECT greatest(250000, max(keys) / 2), $1 - coalesce(max(logged_before), 0) FROM '
        || bloomguard.hidden('saved', tag) INTO kept, unsaved USING logged;
    IF abs(unsaved) <= kept THEN  -- a restore can bring rows from the future
        RETURN;
    END IF;
    EXECUTE 'SELECT array_agg(ctid) FILTER (WHERE keys_before < $1), max(keys_before) >= $1 FROM ('
        || 'SELECT ctid, sum(coalesce(size, 1)) OVER (ROWS UNBOUNDED PRECEDING) - coalesce(size, 1) AS keys_before'
        || ' FROM ' || log || ' WHERE ctid >= $2 AND ctid < $3 AND abs($4 - coalesce(logged_before, 0)) > $5'
        || ' AND xid <> pg_current_xact_id() AND ($6 OR xmax = ''0'')) aged'
        INTO places, has_more USING 4 * added, concat('(', page, ',0)')::tid, concat('(', page + 64, ',0)')::tid,
            logged, kept, isolation <> 'repeatable read';
    IF places IS NULL THEN
        has_more := false;
    ELSIF isolation <> 'repeatable read' THEN
        has_more := bloomguard.drop_rows(tag, places, pg_current_snapshot()) AND has_more;
    ELSE
        -- Here a row that another writer deletes first is an error, and catching one uses a transaction id.
        EXECUTE 'SELECT count(*) FROM ' || log || ' WHERE xid = pg_current_xact_id() AND ordinal = -1' INTO trims;
        IF trims >= 16 THEN
            RETURN;
        END IF;
        BEGIN
            has_more := bloomguard.drop_rows(tag, places, pg_current_snapshot()) AND has_more;
        EXCEPTION WHEN serialization_failure THEN
            RETURN;
        END;
    END IF;
    IF NOT has_more THEN
        PERFORM setval(bloomguard.hidden('swept', tag)::regclass, CASE
            WHEN (page + 64) * current_setting('block_size')::bigint < pg_relation_size(log::regclass)
            THEN page + 64 ELSE 0 END);
    END IF;
END $$;
