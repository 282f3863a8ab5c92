-- Installing and removing one key's guard. In SQL, so that an offline migration can do it too.

-- Replaces each {name} in one pass, so that a value is never taken for a name.
CREATE FUNCTION bloomguard.fill(template text, names jsonb) RETURNS text LANGUAGE sql IMMUTABLE AS $$
    SELECT string_agg(CASE WHEN n & 1 = 1 THEN part ELSE names ->> part END, '' ORDER BY n)
    FROM unnest(string_to_array(replace(template, '}', '{'), '{')) WITH ORDINALITY AS parts (part, n)
$$;

CREATE FUNCTION bloomguard.trigger_source(tag text, relation oid, column_names text[]) RETURNS text
LANGUAGE sql STABLE AS $function$
    SELECT bloomguard.fill($template$<trigger.sql>$template$, jsonb_build_object(
        'tag', tag,
        'new_key', bloomguard.key_sql(relation, column_names, 'NEW'),
        'old_key', bloomguard.key_sql(relation, column_names, 'OLD'),
        'key_of_parameter', quote_literal('SELECT ' || bloomguard.key_sql(relation, column_names, '($1)'))))
$function$;

-- Why a key's triggers might miss a write or fail one, if installing again mends it.
CREATE FUNCTION bloomguard.problem_of(tag text, spec bloomguard.spec) RETURNS text
LANGUAGE plpgsql STABLE AS $$
DECLARE
    relation oid := bloomguard.table_of(spec);
    source text := bloomguard.trigger_source(tag, relation, spec.column_names);
BEGIN
    RETURN (SELECT CASE
        WHEN relation IS NULL THEN 'its table is gone'
        WHEN EXISTS (
            SELECT FROM unnest(ARRAY['log', 'saved', 'gate', 'quiet', 'opener', 'debt', 'readable']) role
            WHERE to_regclass(bloomguard.named(role, tag)) IS NULL
        ) THEN 'a table that its trigger needs is gone, so writes may fail'
        WHEN (SELECT relowner FROM pg_class WHERE oid = relation)
            <> (SELECT nspowner FROM pg_namespace WHERE oid = bloomguard.home())
        THEN 'its table has a new owner'
        WHEN EXISTS (
            SELECT FROM bloomguard.family(relation) member WHERE NOT EXISTS (
                SELECT FROM pg_trigger t
                WHERE t.tgrelid = member.oid AND t.tgname = ('bloomguard_' || tag)::name
                    AND t.tgenabled = 'A' AND t.tgqual IS NULL AND t.tgattr = ''
                    AND t.tgtype = 21  -- AFTER INSERT OR UPDATE, FOR EACH ROW
                    AND t.tgfoid = (
                        SELECT oid FROM pg_proc WHERE oid = to_regproc(bloomguard.named('record', tag))
                            AND prosrc = source))
        ) OR NOT EXISTS (
            SELECT FROM pg_trigger WHERE tgrelid = to_regclass(bloomguard.named('log', tag))
                AND tgname = ('at_commit_' || tag)::name AND tgenabled = 'A'
        ) THEN 'its trigger was dropped or disabled'
    END);
END $$;

-- This home's keys, or the one that is named. quiet_window is in microseconds.
CREATE FUNCTION bloomguard.list(
    only_relation oid DEFAULT NULL, only_columns text[] DEFAULT NULL,
    caller bloomguard.caller DEFAULT current_user
) RETURNS TABLE (
    tag text, version integer, relation oid, schema_name text, table_name text, column_names text[],
    quiet_window bigint, published boolean, partitioned boolean, problem text,
    may_read boolean, may_save boolean
) LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    only_tag text := bloomguard.tag_of(bloomguard.spec_for(only_relation, only_columns));
    spec bloomguard.spec;
BEGIN
    FOR tag IN SELECT each FROM bloomguard.tags() each WHERE only_columns IS NULL OR each = only_tag LOOP
        spec := bloomguard.spec_of(tag);
        version := 2;
        relation := bloomguard.table_of(spec);
        SELECT spec.* INTO schema_name, table_name, column_names;
        EXECUTE 'SELECT ' || bloomguard.named('window', tag) || '()' INTO quiet_window;
        published := EXISTS (
            SELECT FROM pg_index WHERE indrelid = to_regclass(bloomguard.named('log', tag)) AND indisprimary);
        partitioned := EXISTS (SELECT FROM pg_partitioned_table WHERE partrelid = relation);
        problem := bloomguard.problem_of(tag, spec);
        may_read := relation IS NOT NULL AND bloomguard.may(caller, relation, schema_name, 'SELECT');
        may_save := may_read AND bloomguard.may(caller, relation, schema_name, 'DELETE')
            AND NOT current_setting('transaction_read_only')::boolean;
        RETURN NEXT;
    END LOOP;
END $$;

-- For administrators. Installers lock it, to take turns. And with poll(), it is all that a worker of
-- release 0.1 needs to find that the schema is newer than it is.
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
    owner oid := (SELECT nspowner FROM pg_namespace WHERE oid = home);
    made record;
    grantee text;
BEGIN
    FOR made IN
        SELECT CASE relkind WHEN 'c' THEN 'TYPE ' ELSE 'TABLE ' END || concat(oid::regclass) AS object,
            relacl AS acl, CASE WHEN relname ~ '^(filters|readable_)' THEN 'SELECT' END AS public_right
        FROM pg_class WHERE relnamespace = home AND relkind IN ('r', 'v', 'S', 'c')
            AND right(relname, length(name_suffix)) = name_suffix
        UNION ALL
        SELECT concat('FUNCTION ', oid::regprocedure), coalesce(proacl, acldefault('f', proowner)),
            CASE WHEN prosecdef AND prorettype <> 'trigger'::regtype THEN 'EXECUTE' END
        FROM pg_proc WHERE pronamespace = home AND right(proname, length(name_suffix)) = name_suffix
        UNION ALL
        SELECT concat('DOMAIN ', oid::regtype), typacl, NULL
        FROM pg_type WHERE typnamespace = home AND typtype = 'd' AND name_suffix = ''
        UNION ALL
        SELECT concat('SCHEMA ', home::regnamespace), nspacl, 'USAGE'
        FROM pg_namespace WHERE oid = home AND name_suffix = ''
    LOOP
        FOR grantee IN
            SELECT DISTINCT CASE given.grantee WHEN 0 THEN 'PUBLIC' ELSE concat(given.grantee::regrole) END
            FROM aclexplode(made.acl) given WHERE given.grantee <> given.grantor
        LOOP
            EXECUTE 'REVOKE ALL ON ' || made.object || ' FROM ' || grantee;
        END LOOP;
        EXECUTE concat('ALTER ', made.object, ' OWNER TO ', owner::regrole);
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
    EXECUTE 'SET CONSTRAINTS ' || bloomguard.named('at_commit', tag) || ' IMMEDIATE';
    EXECUTE 'SET CONSTRAINTS ' || bloomguard.named('at_commit', tag) || ' DEFERRED';
EXCEPTION WHEN undefined_function OR undefined_table OR undefined_object THEN
    NULL;  -- there is no such guard, or only the remains of one
END $$;

CREATE FUNCTION bloomguard.drop_objects(tag text) RETURNS void
LANGUAGE plpgsql SET client_min_messages = warning AS $$
DECLARE
    object text;
BEGIN
    PERFORM bloomguard.wait_out(tag);
    FOR object IN  -- the trigger first, so that its table is locked before ours, as writers do
        SELECT concat('FUNCTION ', oid::regprocedure) FROM pg_proc
        WHERE pronamespace = bloomguard.home() AND right(proname, 13) = '_' || tag
        ORDER BY starts_with(proname, 'record') DESC
    LOOP
        EXECUTE 'DROP ' || object || ' CASCADE';
    END LOOP;
    EXECUTE bloomguard.fill('
        DROP VIEW IF EXISTS bloomguard.gate_{tag}, bloomguard.readable_{tag};
        DROP TABLE IF EXISTS bloomguard.log_{tag}, bloomguard.saved_{tag};
        DROP SEQUENCE IF EXISTS bloomguard.quiet_{tag}, bloomguard.opener_{tag}, bloomguard.debt_{tag}',
        jsonb_build_object('tag', tag));
END $$;

CREATE FUNCTION bloomguard.create_objects(tag text, spec bloomguard.spec, relation regclass)
RETURNS void LANGUAGE plpgsql SET client_min_messages = warning AS $function$
DECLARE
    trigger_name text := 'bloomguard_' || tag;
BEGIN
    EXECUTE bloomguard.fill($template$<key.sql>$template$, jsonb_build_object(
        'tag', tag,
        'schema', quote_literal(spec.schema_name),
        'table', quote_literal(spec.table_name),
        'columns', quote_literal(concat(spec.column_names)),
        'relation', quote_literal(concat(relation)),
        'relation_name', concat(relation),
        'trigger_source', quote_literal(bloomguard.trigger_source(tag, relation, spec.column_names))));
    PERFORM bloomguard.seal('_' || tag);
    IF EXISTS (SELECT FROM pg_trigger WHERE tgrelid = relation AND tgname = trigger_name::name) THEN
        EXECUTE concat('DROP TRIGGER ', trigger_name, ' ON ', relation);  -- a former owner's
    END IF;
    EXECUTE concat('CREATE TRIGGER ', trigger_name, ' AFTER INSERT OR UPDATE ON ', relation,
        ' FOR EACH ROW EXECUTE FUNCTION ', bloomguard.named('record', tag), '()');
    EXECUTE concat('ALTER TABLE ', relation, ' ENABLE ALWAYS TRIGGER ', trigger_name);
END $function$;

CREATE FUNCTION bloomguard.set_window(tag text, relation regclass, longest bigint) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM bloomguard.wait_out(tag);
    -- A writer that began under the old setting might not wait for the new one.
    EXECUTE concat('LOCK ', relation, ' IN SHARE ROW EXCLUSIVE MODE');
    EXECUTE concat('CREATE OR REPLACE FUNCTION ', bloomguard.named('window', tag),
        '() RETURNS bigint LANGUAGE sql IMMUTABLE AS ''SELECT ', longest, '::bigint''');
    PERFORM setval(bloomguard.named('debt', tag)::regclass, 0);
END $$;

-- Without a key, a subscriber would search the whole table for each row that is deleted.
CREATE FUNCTION bloomguard.prepare_for_publication(tag text, relation regclass) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    role text;
BEGIN
    PERFORM bloomguard.wait_out(tag);
    EXECUTE concat('LOCK ', relation, ' IN SHARE ROW EXCLUSIVE MODE');
    FOREACH role IN ARRAY ARRAY['log', 'saved'] LOOP
        EXECUTE 'ALTER TABLE ' || bloomguard.named(role, tag)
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
    LOCK bloomguard.filters IN SHARE UPDATE EXCLUSIVE MODE;
    PERFORM bloomguard.judge(relation, columns);
    SELECT * INTO before FROM bloomguard.list(relation, columns);
    longest := coalesce(longest, before.quiet_window, usual);
    allow_publication := allow_publication OR before.published IS TRUE;
    PERFORM bloomguard.refuse(concat('publication ', pubname, ' is FOR ALL TABLES, so it would ship ',
        'bloomguard''s tables and halt subscribers that lack them. Publish named tables, or ',
        'pass allow_publication=True')) FROM pg_publication WHERE puballtables AND NOT allow_publication;
    IF before.tag IS NULL OR before.problem IS NOT NULL THEN
        PERFORM bloomguard.drop_objects(tag);
        PERFORM bloomguard.create_objects(tag, spec, relation);
        before.quiet_window := 0;
        before.published := false;
    END IF;
    IF longest <> before.quiet_window THEN
        PERFORM bloomguard.set_window(tag, relation, longest);
    END IF;
    IF allow_publication AND NOT before.published THEN
        PERFORM bloomguard.prepare_for_publication(tag, relation);
    END IF;
    RETURN tag;
END $$;

CREATE FUNCTION bloomguard.uninstall(tag text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET client_min_messages = warning AS $$
BEGIN
    LOCK bloomguard.filters IN SHARE UPDATE EXCLUSIVE MODE;
    PERFORM bloomguard.drop_objects(tag);
    IF NOT EXISTS (SELECT FROM bloomguard.tags()) THEN
        EXECUTE concat('DROP SCHEMA ', bloomguard.home()::regnamespace, ' CASCADE');
    END IF;
END $$;

SELECT bloomguard.seal('');
