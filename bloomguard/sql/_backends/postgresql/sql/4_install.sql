-- Judging columns and installing triggers. In SQL, so that an offline migration can do it too.

CREATE FUNCTION bloomguard.refuse(why text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    RAISE SQLSTATE 'BG001' USING MESSAGE = why;
END $$;

-- The table with its partitions and inheritance children.
CREATE FUNCTION bloomguard.family(relation oid) RETURNS SETOF pg_catalog.pg_class
LANGUAGE sql STABLE AS $$
    WITH RECURSIVE members (oid) AS (
        SELECT relation UNION SELECT i.inhrelid FROM pg_inherits i, members m WHERE i.inhparent = m.oid
    ) SELECT c.* FROM pg_class c JOIN members USING (oid)
$$;

-- The kind of each column. Raises BG001 if equal keys could differ, or a write could go unseen.
CREATE FUNCTION bloomguard.judge(relation regclass, column_names text[]) RETURNS text[]
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    wanted text;
    c record;
    kinds text[];
BEGIN
    PERFORM bloomguard.refuse('there is no such table') WHERE relation IS NULL;
    PERFORM bloomguard.refuse('the database''s encoding is not UTF8')
        WHERE getdatabaseencoding() <> 'UTF8' OR pg_client_encoding() <> 'UTF8';
    PERFORM bloomguard.refuse(problem) FROM (
        SELECT relname || CASE
            WHEN relkind IN ('v', 'm') THEN ' is a view, and triggers do not see its rows'
            WHEN relkind NOT IN ('r', 'p') THEN ' is not an ordinary table'
            WHEN relpersistence = 't' THEN ' is a temporary table'
            WHEN relrowsecurity THEN ' has row-level security, so each role sees other rows'
            WHEN oid <> relation AND NOT relispartition THEN ' inherits from it: use partitions'
        END AS problem FROM bloomguard.family(relation)
    ) problems WHERE problem IS NOT NULL;
    FOREACH wanted IN ARRAY column_names LOOP
        SELECT format_type(a.atttypid, a.atttypmod) AS type, a.attgenerated,
               l.collname, l.collisdeterministic,
               CASE a.atttypid::regtype
                   WHEN 'int2'::regtype THEN 'int16' WHEN 'int4'::regtype THEN 'int32'
                   WHEN 'int8'::regtype THEN 'int64' WHEN 'text'::regtype THEN 'text'
                   WHEN 'varchar'::regtype THEN 'text' WHEN 'bytea'::regtype THEN 'bytes'
                   WHEN 'uuid'::regtype THEN 'uuid'
               END AS kind
        INTO c FROM pg_attribute a LEFT JOIN pg_collation l ON l.oid = a.attcollation
        WHERE a.attrelid = relation AND a.attname = wanted AND a.attnum > 0;
        IF NOT FOUND THEN
            PERFORM bloomguard.refuse('the table has no column ' || wanted);
        ELSIF c.kind IS NULL THEN
            PERFORM bloomguard.refuse('its type is ' || c.type
                || ': only integers, text, varchar, bytea and uuid are exact');
        ELSIF NOT c.collisdeterministic THEN
            PERFORM bloomguard.refuse('its collation ' || c.collname || ' is not deterministic');
        ELSIF c.attgenerated = 'v' THEN
            PERFORM bloomguard.refuse('it is a virtual column, which triggers cannot read');
        END IF;
        kinds := kinds || c.kind;
    END LOOP;
    RETURN kinds;
END $$;

CREATE FUNCTION bloomguard.trigger_source(filter_id integer, column_names text[]) RETURNS text
LANGUAGE sql IMMUTABLE AS $$
    SELECT 'DECLARE new_key text; old_key text; BEGIN BEGIN'
        || ' new_key := ' || string_agg('NEW.' || quoted || '::text', joint ORDER BY n) || ';'
        || ' old_key := ' || string_agg('OLD.' || quoted || '::text', joint ORDER BY n) || ';'
        -- After a column was renamed or retyped: log what can be found, and let the write through.
        || ' EXCEPTION WHEN OTHERS THEN old_key := NULL; new_key := '
        || string_agg('(to_jsonb(NEW) ->> ' || quote_literal(name) || ')', joint ORDER BY n) || ';'
        || ' END; IF new_key IS NOT NULL AND new_key IS DISTINCT FROM old_key THEN'
        || ' INSERT INTO bloomguard.log (filter, key) VALUES (' || filter_id || ', new_key);'
        || ' END IF; RETURN NULL; END'
    FROM unnest(column_names) WITH ORDINALITY AS c (name, n),
        concat('"', replace(name, '"', '""'), '"') quoted, concat(' || chr(31) || ') joint
$$;

-- The filters that the caller may read. `intact` says that their triggers see every write.
CREATE FUNCTION bloomguard.list() RETURNS TABLE (
    id integer, version integer, relation oid, schema_name text, table_name text,
    column_names text[], intact boolean, may_store boolean
) LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT f.id, f.version, relation, f.schema_name, f.table_name, f.column_names,
        relation IS NOT NULL AND NOT EXISTS (
            SELECT FROM bloomguard.family(relation) member WHERE NOT EXISTS (
                SELECT FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid
                WHERE t.tgrelid = member.oid AND t.tgname = 'bloomguard_' || f.id
                    AND t.tgenabled = 'A' AND t.tgqual IS NULL AND t.tgattr = ''
                    AND t.tgtype = 21  -- AFTER INSERT OR UPDATE, FOR EACH ROW
                    AND p.prosrc = bloomguard.trigger_source(f.id, f.column_names))),
        bloomguard.caller_may(relation, 'INSERT, UPDATE, DELETE')
            AND NOT current_setting('transaction_read_only')::boolean
    FROM bloomguard.filters f, bloomguard.table_of(f.schema_name, f.table_name) relation
    WHERE relation IS NULL OR bloomguard.caller_may(relation, 'SELECT')
$$;

CREATE FUNCTION bloomguard.install(
    relation regclass, columns text[], window_wanted bigint, allow_publication boolean
) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    filter_id integer;
    own_name text;
BEGIN
    PERFORM bloomguard.judge(relation, columns);
    PERFORM bloomguard.refuse('publication ' || pubname || ' is FOR ALL TABLES, so it would ship '
        || 'bloomguard''s tables and halt subscribers that lack them. Publish named tables, or '
        || 'pass allow_publication=True') FROM pg_publication WHERE puballtables AND NOT allow_publication;
    -- It never shrinks: a running worker may be relying on the longer one.
    PERFORM setval('bloomguard.longest_window', window_wanted)
        FROM bloomguard.longest_window WHERE last_value < window_wanted;
    INSERT INTO bloomguard.filters (schema_name, table_name, column_names)
        SELECT n.nspname, c.relname, columns
        FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = relation
        ON CONFLICT DO NOTHING;
    SELECT f.id INTO filter_id FROM bloomguard.list() f
        WHERE f.relation = install.relation AND f.column_names = columns AND NOT f.intact;
    IF FOUND THEN
        own_name := 'bloomguard_' || filter_id;
        PERFORM bloomguard.drop_trigger(filter_id);
        EXECUTE 'CREATE FUNCTION bloomguard.' || own_name || '() RETURNS trigger LANGUAGE plpgsql'
            || ' SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET bytea_output = hex'
            || ' AS ' || quote_literal(bloomguard.trigger_source(filter_id, columns));
        EXECUTE 'CREATE TRIGGER ' || own_name || ' AFTER INSERT OR UPDATE ON ' || relation
            || ' FOR EACH ROW EXECUTE FUNCTION bloomguard.' || own_name || '()';
        EXECUTE 'ALTER TABLE ' || relation || ' ENABLE ALWAYS TRIGGER ' || own_name;
        EXECUTE 'REVOKE ALL ON FUNCTION bloomguard.' || own_name || '() FROM PUBLIC';
    END IF;
END $$;

CREATE FUNCTION bloomguard.drop_trigger(filter_id integer) RETURNS void
LANGUAGE plpgsql SET client_min_messages = warning AS $$
BEGIN
    EXECUTE 'DROP FUNCTION IF EXISTS bloomguard.bloomguard_' || filter_id || '() CASCADE';
END $$;

CREATE FUNCTION bloomguard.uninstall(in_schema text, on_table text, columns text[]) RETURNS void
LANGUAGE plpgsql SET client_min_messages = warning AS $$
DECLARE
    filter_id integer;
BEGIN
    -- The table may be gone already, so without a schema take the first one on the path.
    SELECT id INTO filter_id FROM bloomguard.filters, array_position(
        CASE WHEN in_schema IS NULL THEN current_schemas(false)::text[] ELSE ARRAY[in_schema] END,
        schema_name) place
    WHERE place IS NOT NULL AND table_name = on_table AND column_names = columns ORDER BY place;
    IF FOUND THEN
        PERFORM bloomguard.drop_trigger(filter_id);
        DELETE FROM bloomguard.filters WHERE id = filter_id;
        DELETE FROM bloomguard.log WHERE filter = filter_id;
        PERFORM bloomguard.wait_out_window();  -- writers are about to stop waiting for it
    END IF;
    IF NOT EXISTS (SELECT FROM bloomguard.filters) THEN
        -- A table with deferred events cannot be dropped.
        SET CONSTRAINTS bloomguard.at_commit, bloomguard.trim_log IMMEDIATE;
        DROP SCHEMA bloomguard CASCADE;
    END IF;
END $$;

REVOKE ALL ON ALL TABLES IN SCHEMA bloomguard FROM PUBLIC;
REVOKE ALL ON ALL FUNCTIONS IN SCHEMA bloomguard FROM PUBLIC;
GRANT SELECT ON bloomguard.longest_window TO PUBLIC;
GRANT EXECUTE ON FUNCTION
    bloomguard.list, bloomguard.judge, bloomguard.family, bloomguard.refuse, bloomguard.start_epoch,
    bloomguard.poll, bloomguard.open_window, bloomguard.read_log, bloomguard.read_snapshot,
    bloomguard.store
TO PUBLIC;
