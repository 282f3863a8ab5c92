-- Installing and removing one key's guard. In SQL, so that an offline migration can do it too.

-- Replaces each {name} in one pass, so that a value is never taken for a name.
CREATE FUNCTION bloomguard.fill(template text, names jsonb) RETURNS text LANGUAGE sql IMMUTABLE AS $$
    SELECT string_agg(CASE WHEN n & 1 = 1 THEN part ELSE names ->> part END, '' ORDER BY n)
    FROM unnest(string_to_array(replace(template, '}', '{'), '{')) WITH ORDINALITY AS parts (part, n)
$$;

-- The bodies of a key's two trigger functions.
CREATE FUNCTION bloomguard.trigger_sources(
    tag text, relation oid, column_names text[], OUT record_row text, OUT record_rows text
) LANGUAGE plpgsql STABLE AS $function$
DECLARE
    new record := bloomguard.key_sql(relation, column_names, 'NEW');
    old record := bloomguard.key_sql(relation, column_names, 'OLD');
    given record := bloomguard.key_sql(relation, column_names, '($1)');
    added record := bloomguard.key_sql(relation, column_names, 'added');
    select_keys text := concat('SELECT ', added.entry, ' FROM added WHERE ', added.has_key);
    afresh text := 'EXECUTE ' || quote_literal(concat('SELECT ', coalesce(given.labels, 'NULL'), ', ', given.entry,
        ' WHERE ', given.has_key)) || ' INTO labels, new_key USING NEW;';
BEGIN
    record_row := bloomguard.fill($template$<record_row.sql>$template$, jsonb_build_object(
        'tag', tag, 'new_columns', new.columns, 'old_columns', old.columns, 'read_key_afresh', afresh,
        'read_key', CASE WHEN new.keeps_its_plan THEN concat('labels := ' || new.labels || '; ',
            'new_key := CASE WHEN ', new.has_key, ' THEN ', new.entry, ' END;') ELSE afresh END));
    record_rows := bloomguard.fill($template$<record_rows.sql>$template$, jsonb_build_object(
        'tag', tag, 'select_keys', select_keys, 'select_keys_quoted', quote_literal(select_keys),
        'read_labels', concat('new_labels := (SELECT ' || added.labels || ' FROM added LIMIT 1);')));
END $function$;

-- The triggers that a key needs, with a trigger for each statement that inserts, or without.
-- That one is far cheaper for bulk loads, but a subscriber does not fire it.
CREATE FUNCTION bloomguard.triggers(tag text, by_statement boolean)
RETURNS TABLE (name text, events text, each text, type integer, enabled text, function text)
LANGUAGE sql IMMUTABLE AS $$
    SELECT 'bloomguard_' || tag || suffix, events, each, type, enabled, bloomguard.named(function, tag)
    FROM (VALUES  -- `type` is the events and the level, as pg_trigger has them
        (false, '', 'INSERT OR UPDATE', 'FOR EACH ROW', 21, 'ALWAYS', 'record'),
        (true, '', 'UPDATE', 'FOR EACH ROW', 17, 'ALWAYS', 'record'),
        (true, '_replica', 'INSERT', 'FOR EACH ROW', 5, 'REPLICA', 'record'),
        (true, '_insert', 'INSERT', 'REFERENCING NEW TABLE AS added FOR EACH STATEMENT', 4, 'ALWAYS', 'record_rows')
    ) known (is_by_statement, suffix, events, each, type, enabled, function)
    WHERE is_by_statement = by_statement
$$;

-- A statement fires only the statement triggers of the table that it names.
CREATE FUNCTION bloomguard.stands_alone(relation oid) RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT relkind = 'r' AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = relation)
    FROM pg_class WHERE oid = relation
$$;

-- When one statement has both a MERGE and an INSERT, these servers show a statement trigger the
-- rows of only one of them.
CREATE FUNCTION bloomguard.loses_merged_rows() RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT current_setting('server_version_num')::integer <@ ANY (
        '{"[150000,150016)", "[160000,160012)", "[170000,170008)", "[180000,180002)"}'::int4range[])
$$;

-- For a statement trigger, the server copies a large load's rows to a temporary file.
CREATE FUNCTION bloomguard.suits_statement_trigger(relation oid) RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT bloomguard.stands_alone(relation) AND NOT bloomguard.loses_merged_rows()
        AND current_setting('temp_file_limit') = '-1' AND NOT EXISTS (
        SELECT FROM pg_db_role_setting, unnest(setconfig) setting
        WHERE setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
            AND setting ~ '^temp_file_limit=[^-]')
$$;

CREATE FUNCTION bloomguard.has_statement_trigger(tag text, relation oid) RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = relation AND tgname = concat('bloomguard_', tag, '_insert')::name)
$$;

-- A key's tables, views and sequences, in the order in which workers lock them.
CREATE FUNCTION bloomguard.relations(tag text) RETURNS text[] LANGUAGE sql IMMUTABLE AS $$
    SELECT ARRAY(SELECT bloomguard.named(role, tag) FROM unnest(ARRAY['readable', 'log', 'saved']) role)
        || ARRAY(SELECT bloomguard.hidden(role, tag) FROM unnest(
            ARRAY['quiet', 'debt', 'asked', 'opener', 'gate', 'saved', 'entries', 'log', 'logged', 'swept']) role)
$$;

CREATE FUNCTION bloomguard.has_tables(tag text) RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT bool_and(to_regclass(name) IS NOT NULL) FROM unnest(bloomguard.relations(tag)) name
$$;

-- Why a key's triggers might miss a write or fail one, if installing again mends it.
CREATE FUNCTION bloomguard.problem_of(tag text, spec bloomguard.spec) RETURNS text
LANGUAGE plpgsql STABLE AS $$
DECLARE
    relation oid := bloomguard.table_of(spec);
    sources record := bloomguard.trigger_sources(tag, relation, spec.column_names);
    by_statement boolean := bloomguard.has_statement_trigger(tag, relation);
BEGIN
    RETURN (SELECT CASE
        WHEN relation IS NULL THEN 'its table is gone'
        WHEN NOT bloomguard.has_tables(tag) THEN 'a table that its trigger needs is gone, so writes may fail'
        WHEN (SELECT relowner FROM pg_class WHERE oid = relation)
            <> (SELECT nspowner FROM pg_namespace WHERE oid = bloomguard.home())
        THEN 'its table has a new owner'
        WHEN by_statement AND NOT bloomguard.stands_alone(relation)
        THEN 'its table has gained a parent, through which rows could come unseen'
        WHEN by_statement AND bloomguard.loses_merged_rows()
        THEN 'this minor release of PostgreSQL can hide the rows of a MERGE from its trigger'
        WHEN EXISTS (
            SELECT FROM bloomguard.family(relation) member, bloomguard.triggers(tag, by_statement) needed
            WHERE NOT EXISTS (
                SELECT FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid
                WHERE t.tgrelid = member.oid AND t.tgname = needed.name::name AND t.tgtype = needed.type
                    AND concat(t.tgenabled) = left(needed.enabled, 1) AND t.tgqual IS NULL AND t.tgattr = ''
                    AND p.oid = to_regproc(needed.function) AND p.prosrc IN (sources.record_row, sources.record_rows))
        ) OR NOT EXISTS (
            SELECT FROM pg_trigger WHERE tgrelid = to_regclass(bloomguard.hidden('log', tag))
                AND tgname = ('at_commit_' || tag)::name AND tgenabled = 'A'
        ) THEN 'its trigger was dropped or disabled'
    END);
END $$;

-- This home's keys, or the one that is named. quiet_window is in microseconds.
-- `version` is the oldest schema version whose workers can read this one.
CREATE FUNCTION bloomguard.list(
    only_relation oid DEFAULT NULL, only_columns text[] DEFAULT NULL,
    caller bloomguard.caller DEFAULT current_user
) RETURNS TABLE (
    tag text, version integer, relation oid, schema_name text, table_name text, column_names text[],
    quiet_window bigint, published boolean, partitioned boolean, problem text,
    may_read boolean, may_save boolean, schema_version integer, private_schema text,
    by_statement boolean, has_best_triggers boolean
) LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    only_tag text := bloomguard.tag_of(bloomguard.spec_for(only_relation, only_columns));
    spec bloomguard.spec;
BEGIN
    FOR tag IN SELECT each FROM bloomguard.tags() each WHERE only_columns IS NULL OR each = only_tag LOOP
        spec := bloomguard.spec_of(tag);
        version := 2;
        schema_version := 3;
        private_schema := concat(bloomguard.private()::regnamespace);
        relation := bloomguard.table_of(spec);
        SELECT spec.* INTO schema_name, table_name, column_names;
        EXECUTE 'SELECT ' || bloomguard.named('window', tag) || '()' INTO quiet_window;
        published := EXISTS (
            SELECT FROM pg_index WHERE indrelid = to_regclass(bloomguard.hidden('log', tag)) AND indisprimary);
        partitioned := EXISTS (SELECT FROM pg_partitioned_table WHERE partrelid = relation);
        problem := bloomguard.problem_of(tag, spec);
        by_statement := bloomguard.has_statement_trigger(tag, relation);
        has_best_triggers := by_statement = bloomguard.suits_statement_trigger(relation);
        may_read := relation IS NOT NULL AND bloomguard.may(caller, relation, schema_name, 'SELECT');
        may_save := may_read AND bloomguard.may(caller, relation, schema_name, 'DELETE')
            AND NOT current_setting('transaction_read_only')::boolean;
        RETURN NEXT;
    END LOOP;
END $$;

-- For administrators. And with poll(), it is all that a worker of release 0.1 needs to find that the
-- schema is newer than it is.
CREATE VIEW bloomguard.filters AS SELECT * FROM bloomguard.list();

CREATE FUNCTION bloomguard.poll(
    integer, text, bigint,
    OUT state text, OUT now text, OUT keys text[], OUT namesakes boolean, OUT commits bigint
) LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS 'BEGIN END';

-- Gives new objects to the home's owner, and undoes whatever the installer's default privileges granted.
CREATE FUNCTION bloomguard.seal(name_suffix text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    home oid := bloomguard.home();
    schemas oid[] := ARRAY[home, bloomguard.private()];
    owner oid := (SELECT nspowner FROM pg_namespace WHERE oid = home);
    made record;
    grantee text;
BEGIN
    FOR made IN
        SELECT CASE relkind WHEN 'c' THEN 'TYPE ' ELSE 'TABLE ' END || concat(oid::regclass) AS object,
            relowner AS owner, relacl AS acl, CASE WHEN relname ~ '^(filters|readable_)' THEN 'SELECT' END AS public_right
        FROM pg_class WHERE relnamespace = ANY (schemas) AND relkind IN ('r', 'v', 'S', 'c')
            AND right(relname, length(name_suffix)) = name_suffix
        UNION ALL
        SELECT concat('FUNCTION ', oid::regprocedure), proowner, coalesce(proacl, acldefault('f', proowner)),
            CASE WHEN prosecdef AND prorettype <> 'trigger'::regtype THEN 'EXECUTE' END
        FROM pg_proc WHERE pronamespace = ANY (schemas) AND right(proname, length(name_suffix)) = name_suffix
        UNION ALL
        SELECT concat('DOMAIN ', oid::regtype), typowner, typacl, NULL
        FROM pg_type WHERE typnamespace = home AND typtype = 'd' AND name_suffix = ''
        UNION ALL
        SELECT concat('SCHEMA ', oid::regnamespace), nspowner, nspacl, CASE WHEN oid = home THEN 'USAGE' END
        FROM pg_namespace WHERE oid = ANY (schemas) AND name_suffix = ''
    LOOP
        FOR grantee IN
            SELECT DISTINCT CASE given.grantee WHEN 0 THEN 'PUBLIC' ELSE concat(given.grantee::regrole) END
            FROM aclexplode(made.acl) given WHERE given.grantee <> given.grantor
        LOOP
            EXECUTE 'REVOKE ALL ON ' || made.object || ' FROM ' || grantee;
        END LOOP;
        IF made.owner <> owner THEN
            EXECUTE concat('ALTER ', made.object, ' OWNER TO ', owner::regrole);
        END IF;
        EXECUTE concat('GRANT ALL ON ', made.object, ' TO ', owner::regrole);
        IF made.public_right IS NOT NULL THEN
            EXECUTE 'GRANT ' || made.public_right || ' ON ' || made.object || ' TO PUBLIC';
        END IF;
    END LOOP;
END $$;

-- Workers may be trusting the window that is open, so every change to it begins with this.
CREATE FUNCTION bloomguard.wait_out(tag text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE 'SELECT ' || bloomguard.named('wait', tag) || '()';
    -- A table with deferred events cannot be changed.
    EXECUTE 'SET CONSTRAINTS ' || bloomguard.hidden('at_commit', tag) || ' IMMEDIATE';
    EXECUTE 'SET CONSTRAINTS ' || bloomguard.hidden('at_commit', tag) || ' DEFERRED';
EXCEPTION WHEN undefined_function OR undefined_table OR undefined_object THEN
    NULL;  -- there is no such guard, or only the remains of one
END $$;

-- Drops what is left of keys that were uninstalled, and the home once it has no key. Any role can keep
-- a lock on a public view, or on something that it has made from one of our functions. So this waits
-- only for a moment, and returns whether it has finished. What it leaves holds no keys and does no work.
CREATE FUNCTION bloomguard.tidy(keeps_home boolean) RETURNS boolean
LANGUAGE plpgsql SET lock_timeout = '30ms' SET client_min_messages = warning AS $$
DECLARE
    schemas oid[] := ARRAY[bloomguard.home(), bloomguard.private()];
    is_tidy boolean := true;
    tag text;
    object text;
BEGIN
    FOR tag IN
        SELECT right(name, 12) FROM (
            SELECT proname::text FROM pg_proc WHERE pronamespace = ANY (schemas)
            UNION SELECT relname::text FROM pg_class WHERE relnamespace = ANY (schemas)
        ) objects (name) WHERE name ~ '_[0-9a-f]{12}$'
        EXCEPT SELECT bloomguard.tags()
    LOOP
        BEGIN
            FOR object IN
                SELECT CASE relkind WHEN 'v' THEN 'VIEW ' WHEN 'S' THEN 'SEQUENCE ' ELSE 'TABLE ' END || name
                FROM unnest(bloomguard.relations(tag)) WITH ORDINALITY listed (name, n)
                JOIN pg_class c ON c.oid = to_regclass(name) ORDER BY n
            LOOP
                EXECUTE 'DROP ' || object || ' CASCADE';
            END LOOP;
            FOR object IN
                SELECT concat(oid::regprocedure) FROM pg_proc
                WHERE pronamespace = ANY (schemas) AND right(proname, 13) = '_' || tag
            LOOP
                EXECUTE 'DROP FUNCTION ' || object || ' CASCADE';
            END LOOP;
        EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
            is_tidy := false;
            FOR object IN SELECT to_regclass(bloomguard.hidden(role, tag)) FROM unnest(ARRAY['log', 'saved']) role LOOP
                CONTINUE WHEN object IS NULL;
                EXECUTE 'DELETE FROM ' || object;
            END LOOP;
        END;
    END LOOP;
    IF is_tidy AND NOT keeps_home AND NOT EXISTS (SELECT FROM bloomguard.tags()) THEN
        BEGIN
            EXECUTE concat('DROP SCHEMA ', schemas[1]::regnamespace, ', ', schemas[2]::regnamespace, ' CASCADE');
        EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
            is_tidy := false;
        END;
    END IF;
    RETURN is_tidy;
END $$;

-- Takes a key's triggers off whichever table has them, and the key off the list.
CREATE FUNCTION bloomguard.retire(tag text) RETURNS void LANGUAGE plpgsql SET client_min_messages = warning AS $$
DECLARE
    found record;
BEGIN
    PERFORM bloomguard.wait_out(tag);
    FOR found IN
        SELECT tgname, tgrelid::regclass, pg_has_role(relowner, 'USAGE') AS is_ours, tgfoid::regprocedure
        FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid
        WHERE tgfoid IN (to_regproc(bloomguard.named('record', tag)), to_regproc(bloomguard.named('record_rows', tag)))
            AND tgparentid = 0
    LOOP
        IF found.is_ours THEN
            EXECUTE concat('DROP TRIGGER ', quote_ident(found.tgname), ' ON ', found.tgrelid);
        ELSIF EXISTS (SELECT FROM pg_proc WHERE oid = found.tgfoid) THEN  -- the table has a new owner
            EXECUTE concat('DROP FUNCTION ', found.tgfoid, ' CASCADE');
        END IF;
    END LOOP;
    EXECUTE 'DROP FUNCTION IF EXISTS ' || bloomguard.hidden('spec', tag);
END $$;

CREATE FUNCTION bloomguard.create_objects(tag text, spec bloomguard.spec, relation regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET client_min_messages = warning
SET check_function_bodies = off AS $function$
DECLARE
    sources record := bloomguard.trigger_sources(tag, relation, spec.column_names);
    names jsonb := jsonb_build_object(
        'tag', tag,
        'schema', quote_literal(spec.schema_name),
        'table', quote_literal(spec.table_name),
        'columns', quote_literal(concat(spec.column_names)),
        'relation', quote_literal(concat(relation)),
        'relation_name', concat(relation),
        'record_row', quote_literal(sources.record_row),
        'record_rows', quote_literal(sources.record_rows),
        'unlogged', CASE WHEN current_setting('server_version_num')::integer >= 150000 THEN 'UNLOGGED' ELSE '' END);
    keyless text;
    trigger record;
BEGIN
    EXECUTE bloomguard.fill($template$<key.sql>$template$, names);
    IF NOT bloomguard.has_tables(tag) THEN  -- or tidy() could not drop them, and has emptied them
        EXECUTE bloomguard.fill($template$<key_tables.sql>$template$, names);
        FOR keyless IN  -- so that a publication of all tables, made later, fails no DELETE
            SELECT name FROM unnest(ARRAY[bloomguard.hidden('log', tag), bloomguard.hidden('saved', tag)]) name
            WHERE NOT EXISTS (SELECT FROM pg_index WHERE indrelid = name::regclass AND indisprimary)
        LOOP
            EXECUTE 'ALTER TABLE ' || keyless || ' REPLICA IDENTITY FULL';
        END LOOP;
    END IF;
    EXECUTE concat('ALTER TABLE ', bloomguard.hidden('log', tag), ' ENABLE ALWAYS TRIGGER at_commit_', tag);
    PERFORM bloomguard.seal('_' || tag);
    FOR trigger IN  -- a former owner's
        SELECT tgname FROM pg_trigger WHERE tgrelid = relation AND starts_with(tgname::text, 'bloomguard_' || tag)
    LOOP
        EXECUTE concat('DROP TRIGGER ', quote_ident(trigger.tgname), ' ON ', relation);
    END LOOP;
    FOR trigger IN SELECT * FROM bloomguard.triggers(tag, bloomguard.suits_statement_trigger(relation)) LOOP
        EXECUTE concat('CREATE TRIGGER ', trigger.name, ' AFTER ', trigger.events, ' ON ', relation, ' ',
            trigger.each, ' EXECUTE FUNCTION ', trigger.function, '()');
        EXECUTE concat('ALTER TABLE ', relation, ' ENABLE ', trigger.enabled, ' TRIGGER ', trigger.name);
    END LOOP;
END $function$;

CREATE FUNCTION bloomguard.set_window(tag text, relation regclass, longest bigint) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM bloomguard.wait_out(tag);
    -- A writer that began under the old setting might not wait for the new one.
    EXECUTE concat('LOCK ', relation, ' IN SHARE ROW EXCLUSIVE MODE');
    EXECUTE concat('CREATE OR REPLACE FUNCTION ', bloomguard.named('window', tag),
        '() RETURNS bigint LANGUAGE sql IMMUTABLE AS ''SELECT ', longest, '::bigint''');
    PERFORM setval(bloomguard.hidden('debt', tag)::regclass, 0);
END $$;

-- Without a key, a subscriber would search the whole table for each row that is deleted.
CREATE FUNCTION bloomguard.prepare_for_publication(tag text, relation regclass) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    role text;
BEGIN
    PERFORM bloomguard.wait_out(tag);
    EXECUTE concat('LOCK ', relation, ' IN SHARE ROW EXCLUSIVE MODE');
    FOREACH role IN ARRAY ARRAY['saved', 'log'] LOOP
        EXECUTE 'ALTER TABLE ' || bloomguard.hidden(role, tag)
            || ' ADD id uuid DEFAULT gen_random_uuid() PRIMARY KEY, REPLICA IDENTITY DEFAULT';
    END LOOP;
END $$;

-- Returns the key's tag. Without `longest`, a key keeps its window, and a new one gets `usual`.
CREATE FUNCTION bloomguard.install(
    relation regclass, columns text[], longest bigint, usual bigint, allow_publication boolean
) RETURNS text LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    spec bloomguard.spec := bloomguard.spec_for(relation, columns);
    tag text := bloomguard.tag_of(spec);
    before record;
BEGIN
    LOCK private.epoch IN SHARE UPDATE EXCLUSIVE MODE;  -- installers take turns
    PERFORM bloomguard.judge(relation, columns);
    SELECT * INTO before FROM bloomguard.list(relation, columns);
    longest := coalesce(longest, before.quiet_window, usual);
    allow_publication := allow_publication OR before.published IS TRUE;
    PERFORM bloomguard.refuse(concat('publication ', pubname, ' is FOR ALL TABLES, so it would ship ',
        'bloomguard''s tables and halt subscribers that lack them. Publish named tables, or ',
        'pass allow_publication=True')) FROM pg_publication WHERE puballtables AND NOT allow_publication
        AND (before.tag IS NULL OR before.problem IS NOT NULL);  -- or it ships them already
    IF before.tag IS NULL OR before.problem IS NOT NULL OR NOT before.has_best_triggers THEN
        PERFORM bloomguard.retire(tag);
        IF NOT bloomguard.tidy(keeps_home => true) AND NOT bloomguard.has_tables(tag)
            AND to_regproc(bloomguard.named('poll', tag)) IS NOT NULL THEN
            RAISE lock_not_available;  -- some of its tables are left, and some are not
        END IF;
        PERFORM bloomguard.create_objects(tag, spec, relation);
        SELECT * INTO before FROM bloomguard.list(relation, columns);
    END IF;
    IF longest <> before.quiet_window THEN
        PERFORM bloomguard.set_window(tag, relation, longest);
    END IF;
    IF allow_publication AND NOT before.published THEN
        PERFORM bloomguard.prepare_for_publication(tag, relation);
    END IF;
    RETURN tag;
END $$;

-- Returns whether nothing is left of the key.
CREATE FUNCTION bloomguard.uninstall(tag text) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    LOCK private.epoch IN SHARE UPDATE EXCLUSIVE MODE;
    PERFORM bloomguard.retire(tag);
    RETURN bloomguard.tidy(keeps_home => false);
END $$;
