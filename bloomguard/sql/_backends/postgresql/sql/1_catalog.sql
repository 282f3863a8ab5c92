-- The numbered files make a home: the schema that holds one table owner's guards. They run once, in
-- order, with the home's name in place of `bloomguard`. Databases store them, so changing them needs
-- a new schema version.
--
-- A role can lock any table that it can name, even without rights on it. So whatever a writer locks
-- is in a second schema, here called `private`, which only the owner may use.
--
-- Rules for every file here:
-- * No percent sign, which drivers take for a placeholder, and no backslash.
-- * Values become text through concat(), and || joins only text. A database can define casts that
--   change `::text` or make || ambiguous, but not a type's output function.
-- * Under enable_seqscan = off, a table without an index looks costly enough to compile: set jit off.
-- * A SECURITY DEFINER function is public, unless it is a trigger's. So are `filters` and `readable_`.
--
-- This file reads the catalog: which keys are guarded, who may use them, and what has changed.

CREATE TYPE bloomguard.spec AS (schema_name text, table_name text, column_names text[]);

-- A crash empties this table. Transaction ids may then be used again, so positions must die.
CREATE UNLOGGED TABLE private.epoch (token uuid DEFAULT gen_random_uuid());

CREATE FUNCTION bloomguard.home() RETURNS oid LANGUAGE sql STABLE AS $$
    SELECT typnamespace FROM pg_catalog.pg_type WHERE oid = 'bloomguard.spec'::regtype
$$;

CREATE FUNCTION bloomguard.private() RETURNS oid LANGUAGE sql STABLE AS $$
    SELECT relnamespace FROM pg_catalog.pg_class WHERE oid = 'private.epoch'::regclass
$$;

CREATE FUNCTION bloomguard.digest(content text) RETURNS text LANGUAGE sql STABLE AS $$
    SELECT encode(sha256(convert_to(content, 'UTF8')), 'hex')
$$;

-- Ends the name of each of a key's objects. It is the same in every database, as restores need.
CREATE FUNCTION bloomguard.tag_of(spec bloomguard.spec) RETURNS text LANGUAGE sql STABLE AS $$
    SELECT left(bloomguard.digest(concat(spec)), 12)
$$;

CREATE FUNCTION bloomguard.spec_for(relation oid, column_names text[]) RETURNS bloomguard.spec
LANGUAGE sql STABLE AS $$
    SELECT nspname::text, relname::text, column_names
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = relation
$$;

-- The full name of one of a key's objects.
CREATE FUNCTION bloomguard.named(role text, tag text) RETURNS text LANGUAGE sql IMMUTABLE AS $$
    SELECT 'bloomguard.' || quote_ident(role || '_' || tag)
$$;

CREATE FUNCTION bloomguard.hidden(role text, tag text) RETURNS text LANGUAGE sql IMMUTABLE AS $$
    SELECT 'private.' || quote_ident(role || '_' || tag)
$$;

-- A key is described by functions and not by rows, which a restore or a publication could copy.
CREATE FUNCTION bloomguard.spec_of(tag text, OUT spec bloomguard.spec) LANGUAGE plpgsql STABLE AS $$
BEGIN
    EXECUTE 'SELECT * FROM ' || bloomguard.hidden('spec', tag) || '()' INTO spec;
END $$;

CREATE FUNCTION bloomguard.tags() RETURNS SETOF text LANGUAGE sql STABLE AS $$
    SELECT right(proname, 12) FROM pg_proc
    WHERE pronamespace = bloomguard.private() AND proname ~ '^spec_[0-9a-f]{12}$'
$$;

CREATE FUNCTION bloomguard.table_of(spec bloomguard.spec) RETURNS oid LANGUAGE sql STABLE AS $$
    SELECT oid FROM pg_class
    WHERE relname = spec.table_name::name AND relnamespace = to_regnamespace(quote_ident(spec.schema_name))
$$;

-- NULL if anything but the table that fills the log has the name: rights on that are no rights to the
-- keys. NULL too if the table has a new owner.
CREATE FUNCTION bloomguard.guarded_table(tag text) RETURNS oid LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT c.oid FROM pg_class c, pg_namespace home
    WHERE c.oid = bloomguard.table_of(bloomguard.spec_of(tag))
        AND home.oid = bloomguard.home() AND c.relowner = home.nspowner AND c.relkind IN ('r', 'p')
        AND EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgparentid = 0
            AND tgfoid = to_regproc(bloomguard.named('record', tag))));
END $$;

-- A part of a key is a column's name, or lower() around that.
CREATE FUNCTION bloomguard.column_in(part text) RETURNS name LANGUAGE sql IMMUTABLE AS $$
    SELECT coalesce(substring(part FROM '^lower[(](.+)[)]$'), part)::name
$$;

CREATE FUNCTION bloomguard.parts(oid, text[]) RETURNS TABLE (
    n bigint, name text, is_lowered boolean, type oid, kind text, lowered_under oid, problem text,
    kind_with_details text
) LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan SET jit = off AS $$
#variable_conflict use_column
BEGIN
    RETURN QUERY <columns.sql>;
END $$;

-- Changes whenever one of an enum's labels does.
CREATE FUNCTION bloomguard.label_versions(type oid) RETURNS text LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT string_agg(concat(xmin), '.' ORDER BY oid) FROM pg_enum WHERE enumtypid = type);
END $$;

-- The same for all of a key's parts.
CREATE FUNCTION bloomguard.labels_of(tag text) RETURNS text
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    spec bloomguard.spec := bloomguard.spec_of(tag);
BEGIN
    RETURN (SELECT string_agg(bloomguard.label_versions(type), '.' ORDER BY n)
        FROM bloomguard.parts(bloomguard.table_of(spec), spec.column_names) WHERE kind = 'enum');
END $$;

-- Renaming a label waits for no writer. So a writer logs which labels it spells its keys by, and a
-- reader that knows others sees a gap. The writer's cache of them may be behind its snapshot.
CREATE FUNCTION bloomguard.labels_in_use(sample anyenum) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN CASE WHEN concat(enum_range(sample)) = concat(ARRAY(
        SELECT enumlabel FROM pg_enum WHERE enumtypid = pg_typeof(sample) ORDER BY enumsortorder)
    ) THEN bloomguard.label_versions(pg_typeof(sample)) ELSE 'unknown' END;
END $$;

-- The table with its partitions and inheritance children. It takes no lock on them.
CREATE FUNCTION bloomguard.family(relation oid) RETURNS SETOF pg_catalog.pg_class
LANGUAGE sql STABLE AS $$
    WITH RECURSIVE members (oid) AS (
        SELECT relation UNION SELECT i.inhrelid FROM pg_inherits i, members m WHERE i.inhparent = m.oid
    ) SELECT * FROM pg_class WHERE oid = ANY (ARRAY(SELECT oid FROM members))
$$;

-- The role behind a SECURITY DEFINER call: a last parameter, left to its default, which the caller
-- evaluates and can give no other value. The session's role would not do, because autovacuum, a
-- refresh and another SECURITY DEFINER function all run one role's code in another's session.
CREATE DOMAIN bloomguard.caller AS name CHECK (VALUE = current_user);

CREATE FUNCTION bloomguard.may(caller name, relation oid, schema_name text, privilege text)
RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT has_table_privilege(caller, relation, privilege)
        AND has_schema_privilege(caller, schema_name, 'USAGE')
$$;

-- Returns the key's table if the caller has this right on every row of it.
CREATE FUNCTION bloomguard.require(caller name, tag text, privilege text) RETURNS oid
LANGUAGE plpgsql STABLE AS $$
DECLARE
    spec bloomguard.spec := bloomguard.spec_of(tag);
    relation oid := bloomguard.table_of(spec);
BEGIN
    PERFORM FROM pg_class WHERE oid = bloomguard.guarded_table(tag) AND NOT relrowsecurity
        AND bloomguard.may(caller, relation, spec.schema_name, privilege);
    IF NOT FOUND THEN
        RAISE insufficient_privilege USING MESSAGE =
            'this needs ' || privilege || ' on the table, and no row-level security';
    END IF;
    RETURN relation;
END $$;

-- Changes with any DDL that could put a key in one table unlogged, even if it is undone again:
-- a catalog row's xmin moves whenever the row is written.
CREATE FUNCTION bloomguard.version_of(member pg_catalog.pg_class, tag text, column_names text[])
RETURNS text LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN concat_ws(':', member.oid, member.relkind, member.relfilenode, member.relrowsecurity,
        (SELECT string_agg(concat_ws('.', t.oid, t.xmin, p.xmin), '.' ORDER BY t.oid)
         FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid
         WHERE t.tgrelid = member.oid AND starts_with(t.tgname::text, 'bloomguard_' || tag)),
        (SELECT string_agg(concat(a.xmin), '.' ORDER BY a.attnum) FROM pg_attribute a
         WHERE a.attrelid = member.oid AND a.attname = ANY (
            ARRAY(SELECT bloomguard.column_in(part) FROM unnest(column_names) part))),
        (SELECT min(concat(i.xmin)) FROM pg_inherits i WHERE i.inhrelid = member.oid));
END $$;

-- The log has missed nothing while this and the partitions' versions stay the same.
-- NULL under row-level security, so that no poll goes on to open a window.
CREATE FUNCTION bloomguard.table_state(tag text) RETURNS text LANGUAGE plpgsql STABLE AS $$
DECLARE
    spec bloomguard.spec := bloomguard.spec_of(tag);
    relation oid := bloomguard.guarded_table(tag);
BEGIN
    RETURN (
        SELECT concat_ws('/', bloomguard.version_of(c, tag, spec.column_names), c.relowner,
            bloomguard.labels_of(tag),
            c.relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = relation),
            log.relfilenode, (SELECT min(concat(t.xmin)) FROM pg_trigger t WHERE tgrelid = log.oid))
        FROM pg_class c, pg_class log
        WHERE c.oid = relation AND NOT c.relrowsecurity
            AND log.oid = to_regclass(bloomguard.hidden('log', tag)));
END $$;

-- Their versions, in order. Empty unless the table is partitioned.
CREATE FUNCTION bloomguard.partitions(tag text) RETURNS text LANGUAGE plpgsql STABLE AS $$
DECLARE
    spec bloomguard.spec := bloomguard.spec_of(tag);
    relation oid := bloomguard.table_of(spec);
BEGIN
    RETURN (
        SELECT coalesce(string_agg(bloomguard.version_of(m, tag, spec.column_names), ',' ORDER BY m.oid), '')
        FROM bloomguard.family(relation) m WHERE m.oid <> relation);
END $$;

-- Transaction ids mean the same while this stays the same. NULL after a crash, until start_epoch().
CREATE FUNCTION bloomguard.server_state() RETURNS text LANGUAGE plpgsql STABLE AS $$
DECLARE
    life text := 'standby';
BEGIN
    IF NOT pg_is_in_recovery() THEN
        life := (SELECT min(concat(token, '.', xmin)) FROM private.epoch);
    END IF;
    RETURN life || concat('/', extract(epoch FROM pg_postmaster_start_time()), '/',
        (SELECT oid FROM pg_database WHERE datname = current_database()));
END $$;

-- VOLATILE, so that these two read the catalog as it is now, and not as the caller's snapshot has it.
-- That works only under READ COMMITTED.
CREATE FUNCTION bloomguard.state_now(tag text) RETURNS text LANGUAGE plpgsql VOLATILE AS $$
BEGIN
    RETURN (SELECT bloomguard.table_state(tag) || ' ' || bloomguard.server_state()
        WHERE current_setting('transaction_isolation') = 'read committed');
END $$;

CREATE FUNCTION bloomguard.partitions_now(tag text) RETURNS text LANGUAGE plpgsql VOLATILE AS $$
BEGIN
    RETURN (SELECT bloomguard.digest(bloomguard.partitions(tag))
        WHERE current_setting('transaction_isolation') = 'read committed');
END $$;

-- These three are not really IMMUTABLE. Saying so makes the planner call them once and keep the
-- result in the plan. DDL on a `watched` relation discards the plan, because the statement names it.
-- So a poll reads the catalog only after DDL.
CREATE FUNCTION bloomguard.state_when_planned(tag text, VARIADIC watched regclass[]) RETURNS text
LANGUAGE plpgsql IMMUTABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN bloomguard.state_now(tag);
END $$;

CREATE FUNCTION bloomguard.partitions_when_planned(tag text, watched regclass[]) RETURNS text
LANGUAGE plpgsql IMMUTABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN bloomguard.partitions_now(tag);
END $$;

CREATE FUNCTION bloomguard.table_when_planned(tag text) RETURNS oid
LANGUAGE plpgsql IMMUTABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN bloomguard.guarded_table(tag);
END $$;

CREATE FUNCTION bloomguard.deny() RETURNS boolean
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RAISE insufficient_privilege USING MESSAGE = 'this needs SELECT on the table, and no row-level security';
END $$;

CREATE FUNCTION bloomguard.refuse(why text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    RAISE SQLSTATE 'BG001' USING MESSAGE = why;
END $$;

-- The kind of each part, as kinds.py reads it.
-- Raises BG001 if equal keys could differ, or a write could go unseen.
CREATE FUNCTION bloomguard.judge(relation regclass, column_names text[]) RETURNS text[]
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM bloomguard.refuse('there is no such table') WHERE relation IS NULL;
    PERFORM bloomguard.refuse('the database''s encoding is not UTF8') WHERE getdatabaseencoding() <> 'UTF8';
    PERFORM bloomguard.refuse(concat('this connection''s client_encoding is ', pg_client_encoding(),
        ': connect with client_encoding=utf8')) WHERE pg_client_encoding() <> 'UTF8';
    PERFORM bloomguard.refuse(problem) FROM (
        SELECT relname::text || CASE
            WHEN relkind IN ('v', 'm') THEN ' is a view, and triggers do not see its rows'
            WHEN relkind NOT IN ('r', 'p') THEN ' is not an ordinary table'
            WHEN relpersistence = 't' THEN ' is a temporary table'
            WHEN relrowsecurity THEN ' has row-level security, so each role sees other rows'
            WHEN oid <> relation AND NOT relispartition THEN ' inherits from it: use partitions'
        END AS problem FROM bloomguard.family(relation)
    ) problems WHERE problem IS NOT NULL;
    PERFORM bloomguard.refuse(problem) FROM bloomguard.parts(relation, column_names) WHERE problem IS NOT NULL;
    PERFORM bloomguard.refuse('it is a virtual column, which triggers cannot read')
        FROM bloomguard.parts(relation, column_names), pg_attribute
        WHERE attrelid = relation AND attname = name::name AND attgenerated = 'v';
    RETURN ARRAY(SELECT kind_with_details FROM bloomguard.parts(relation, column_names) ORDER BY n);
END $$;

-- Expressions for the row called `source`, which mean the same under any settings: its key's columns,
-- whether it has a key, the log's entry for that, and the labels that it is spelt by, if it has any.
-- They name lower()'s collation, because a writer's plans would keep one that the column has lost.
-- But a user's collation can be renamed under a writer, so a key with one must be planned afresh.
CREATE FUNCTION bloomguard.key_sql(
    relation oid, column_names text[], source text,
    OUT columns text, OUT has_key text, OUT entry text, OUT labels text, OUT keeps_its_plan boolean
) LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan SET jit = off AS $$
BEGIN
    SELECT string_agg(value, ', ' ORDER BY n),
        string_agg(value || ' IS NOT NULL', ' AND ' ORDER BY n),
        'pg_catalog.concat(''='', ' || string_agg(CASE
            WHEN is_lowered THEN concat('pg_catalog.lower(', value,
                ' COLLATE pg_catalog."' || collname::text || '"', ')')
            WHEN kind = 'citext' THEN
                'pg_catalog.lower(pg_catalog.concat(' || value || ') COLLATE pg_catalog."default")'
            WHEN kind = 'padded' THEN 'pg_catalog.rtrim(pg_catalog.concat(' || value || '))'
            WHEN kind = 'bytes' THEN
                'pg_catalog.concat(pg_catalog.chr(92), ''x'', pg_catalog.encode(' || value || ', ''hex''))'
            ELSE value END, ', pg_catalog.chr(31), ' ORDER BY n) || ')',
        'pg_catalog.concat_ws(''.'', ' || string_agg(  -- coalesce() sees through a domain
            'bloomguard.labels_in_use(coalesce(' || value || ', NULL))', ', ' ORDER BY n
        ) FILTER (WHERE kind = 'enum') || ')',
        bool_and(NOT is_lowered OR collname IS NOT NULL)
    INTO columns, has_key, entry, labels, keeps_its_plan
    FROM bloomguard.parts(relation, column_names)
    CROSS JOIN concat(source, '."', replace(name, '"', '""'), '"') value
    LEFT JOIN pg_collation l ON l.oid = lowered_under AND collnamespace = 'pg_catalog'::regnamespace;
END $$;
