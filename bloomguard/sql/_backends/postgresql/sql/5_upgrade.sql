-- What a new home takes from one of an older version, once install.sql has locked a key there.

-- Moves a key's log and saved filter from version 2. Nothing is copied, however long they are.
-- Returns whether it has.
CREATE FUNCTION bloomguard.take_over(old_home text, relation regclass, columns text[]) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET client_min_messages = warning AS $$
DECLARE
    spec bloomguard.spec := bloomguard.spec_for(relation, columns);
    tag text := bloomguard.tag_of(spec);
    role text;
BEGIN
    -- The log is another table's if this one has only taken the name.
    IF to_regclass(bloomguard.hidden('log', tag)) IS NOT NULL OR NOT EXISTS (SELECT FROM pg_trigger
        WHERE tgrelid = relation AND tgparentid = 0 AND tgfoid = to_regproc(concat(old_home, '.record_', tag)))
    THEN
        RETURN false;
    END IF;
    EXECUTE concat('DROP FUNCTION IF EXISTS ', old_home, '.at_commit_', tag, ' CASCADE');
    FOREACH role IN ARRAY ARRAY['log', 'saved'] LOOP
        EXECUTE concat('ALTER TABLE IF EXISTS ', old_home, '.', role, '_', tag,
            ' SET SCHEMA ', bloomguard.private()::regnamespace);
    END LOOP;
    PERFORM bloomguard.create_objects(tag, spec, relation);
    RETURN true;
END $$;

-- Declares the old saved filter good for the new triggers, so that no worker has to scan.
-- `old_id` names a key of version 1, whose log and filter must first be copied.
CREATE FUNCTION bloomguard.keep_filter(tag text, old_home text, old_id integer) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    saved text := bloomguard.hidden('saved', tag);
BEGIN
    IF old_id IS NOT NULL THEN
        EXECUTE 'INSERT INTO ' || bloomguard.hidden('log', tag) || ' (entries, size) SELECT array_agg(''='' || key), count(*)'
            || ' FROM (SELECT key, row_number() OVER () / 2000 AS part FROM ' || old_home || '.log WHERE filter = $1) old'
            || ' GROUP BY part' USING old_id;
        -- The snapshot 1:1: covers no transaction, so readers add the whole log.
        EXECUTE 'DELETE FROM ' || saved;
        EXECUTE 'INSERT INTO ' || saved || ' (covers, keys, filter)'
            || ' SELECT ''1:1:'', keys, snapshot FROM ' || old_home || '.filters WHERE id = $1' USING old_id;
    ELSE
        EXECUTE 'DELETE FROM ' || saved || ' WHERE NOT saved_by = xmin';
    END IF;
    EXECUTE 'UPDATE ' || saved || ' SET table_state = $1, partitions = $2'
        USING bloomguard.table_state(tag), bloomguard.partitions(tag);
    EXECUTE 'UPDATE ' || saved || ' SET saved_by = xmin';  -- which is a subtransaction's id here
END $$;

SELECT bloomguard.seal('');
