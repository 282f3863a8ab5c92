-- The numbered files make a home: the schema that holds one table owner's guards. They run once, in
-- order, with `bloomguard.` replaced by the home's name. Databases store them, so changing them
-- needs a new schema version.
--
-- Rules for every file here:
-- * No percent sign, which drivers take for a placeholder, and no backslash.
-- * Values become text through concat(), and || joins only text. A database can define casts that
--   change `::text` or make || ambiguous, but not a type's output function.
-- * Under enable_seqscan = off, a table without an index looks costly enough to compile: set jit off.
-- * A SECURITY DEFINER function is public, unless it is a trigger's. No other object is.
--
-- This file reads the catalog: which keys are guarded, who may use them, and what has changed.

CREATE TYPE bloomguard.spec AS (schema_name text, table_name text, column_names text[]);

-- A crash empties this table. Transaction ids may then be used again, so positions must die.
CREATE UNLOGGED TABLE bloomguard.epoch (token uuid DEFAULT gen_random_uuid());

CREATE FUNCTION bloomguard.home() RETURNS oid LANGUAGE sql STABLE AS $$
    SELECT relnamespace FROM pg_catalog.pg_class WHERE oid = 'bloomguard.epoch'::regclass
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

-- A key is described by functions and not by rows, which a restore or a publication could copy.
CREATE FUNCTION bloomguard.spec_of(tag text, OUT spec bloomguard.spec) LANGUAGE plpgsql STABLE AS $$
BEGIN
    EXECUTE 'SELECT * FROM ' || bloomguard.named('spec', tag) || '()' INTO spec;
END $$;

CREATE FUNCTION bloomguard.tags() RETURNS SETOF text LANGUAGE sql STABLE AS $$
    SELECT right(proname, 12) FROM pg_proc
    WHERE pronamespace = bloomguard.home() AND proname ~ '^spec_[0-9a-f]{12}$'
$$;

CREATE FUNCTION bloomguard.table_of(spec bloomguard.spec) RETURNS oid LANGUAGE sql STABLE AS $$
    SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE n.nspname = spec.schema_name::name AND c.relname = spec.table_name::name
$$;

-- NULL if a table of another owner has taken the name: rights on that are no rights to the keys.
CREATE FUNCTION bloomguard.guarded_table(tag text) RETURNS oid LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT c.oid FROM pg_class c, pg_namespace home
    WHERE c.oid = bloomguard.table_of(bloomguard.spec_of(tag))
        AND home.oid = bloomguard.home() AND c.relowner = home.nspowner);
END $$;

-- A part of a key is a column's name, or lower() around that.
CREATE FUNCTION bloomguard.column_in(part text) RETURNS name LANGUAGE sql IMMUTABLE AS $$
    SELECT coalesce(substring(part FROM '^lower[(](.+)[)]$'), part)::name
$$;

-- Each part's column, and its type behind any domains.
CREATE FUNCTION bloomguard.parts(relation oid, column_names text[]) RETURNS TABLE (
    n bigint, name text, is_lowered boolean, type oid, kind text
) LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_column
BEGIN
    RETURN QUERY SELECT n, name::text, name <> part::name, base.oid, CASE
        WHEN base.typtype = 'e' THEN 'enum'
        WHEN base.typtype = 'b' AND base.typname = 'citext' THEN 'citext'
        ELSE CASE base.oid::regtype
            WHEN 'int2'::regtype THEN 'int16' WHEN 'int4'::regtype THEN 'int32'
            WHEN 'int8'::regtype THEN 'int64' WHEN 'text'::regtype THEN 'text'
            WHEN 'varchar'::regtype THEN 'text' WHEN 'bpchar'::regtype THEN 'padded'
            WHEN 'bytea'::regtype THEN 'bytes' WHEN 'uuid'::regtype THEN 'uuid'
        END END
    FROM unnest(column_names) WITH ORDINALITY AS given (part, n)
    CROSS JOIN bloomguard.column_in(part) name
    LEFT JOIN LATERAL (
        WITH RECURSIVE types (id) AS (
            SELECT atttypid FROM pg_attribute WHERE attrelid = relation AND attname = name AND attnum > 0
            UNION ALL SELECT typbasetype FROM pg_type, types WHERE oid = id AND typtype = 'd'
        ) SELECT t.* FROM types, pg_type t WHERE t.oid = id AND t.typtype <> 'd'
    ) base ON true;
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
        (SELECT concat_ws('.', t.oid, t.xmin, p.xmin)
         FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid
         WHERE t.tgrelid = member.oid AND t.tgname = ('bloomguard_' || tag)::name),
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
            (SELECT string_agg(concat(e.xmin), '.' ORDER BY e.oid)  -- a label can be renamed
             FROM bloomguard.parts(relation, spec.column_names) part, pg_enum e WHERE enumtypid = part.type),
            c.relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = relation),
            log.relfilenode, (SELECT min(concat(t.xmin)) FROM pg_trigger t WHERE tgrelid = log.oid))
        FROM pg_class c, pg_class log
        WHERE c.oid = relation AND NOT c.relrowsecurity
            AND log.oid = to_regclass(bloomguard.named('log', tag)));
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
        life := (SELECT min(concat(token, '.', xmin)) FROM bloomguard.epoch);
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
DECLARE
    c record;
    kinds text[];
BEGIN
    PERFORM bloomguard.refuse('there is no such table') WHERE relation IS NULL;
    PERFORM bloomguard.refuse('the database''s encoding is not UTF8')
        WHERE getdatabaseencoding() <> 'UTF8' OR pg_client_encoding() <> 'UTF8';
    PERFORM bloomguard.refuse(problem) FROM (
        SELECT relname::text || CASE
            WHEN relkind IN ('v', 'm') THEN ' is a view, and triggers do not see its rows'
            WHEN relkind NOT IN ('r', 'p') THEN ' is not an ordinary table'
            WHEN relpersistence = 't' THEN ' is a temporary table'
            WHEN relrowsecurity THEN ' has row-level security, so each role sees other rows'
            WHEN oid <> relation AND NOT relispartition THEN ' inherits from it: use partitions'
        END AS problem FROM bloomguard.family(relation)
    ) problems WHERE problem IS NOT NULL;
    FOR c IN
        SELECT part.*, format_type(a.atttypid, a.atttypmod) AS declared, a.attgenerated,
            l.collname::text, l.collisdeterministic
        FROM bloomguard.parts(relation, column_names) part
        LEFT JOIN pg_attribute a ON a.attrelid = relation AND a.attname = part.name
        LEFT JOIN pg_collation l ON l.oid = a.attcollation ORDER BY n
    LOOP
        PERFORM bloomguard.refuse(problem) FROM (SELECT CASE
            WHEN c.type IS NULL THEN 'the table has no column ' || c.name
            WHEN c.kind IS NULL THEN 'its type is ' || c.declared
                || ': only integers, text of any kind, enums, bytea and uuid are exact'
            WHEN NOT c.collisdeterministic THEN 'its collation ' || c.collname || ' is not deterministic'
            WHEN c.attgenerated = 'v' THEN 'it is a virtual column, which triggers cannot read'
            WHEN c.is_lowered AND c.kind <> 'text' THEN
                'lower() is for text and varchar, not ' || c.declared || ': guard the column itself'
            WHEN c.is_lowered AND EXISTS (
                SELECT FROM pg_proc WHERE proname = 'lower' AND pronamespace <> 'pg_catalog'::regnamespace
                    AND proargtypes[0] IN (SELECT oid FROM pg_type WHERE typcategory = 'S')
            ) THEN 'the database has a lower() of its own, which a query may mean'
        END AS problem) found WHERE problem IS NOT NULL;
        kinds := array_append(kinds, c.kind || CASE
            WHEN c.is_lowered OR c.kind = 'citext' THEN concat(':', json_build_object('folds',
                ARRAY(SELECT lower(chr(code)) FROM generate_series(32, 126) code)))
            WHEN c.kind = 'enum' THEN concat(':', json_build_object('type', c.type::bigint, 'labels',
                ARRAY(SELECT enumlabel FROM pg_enum WHERE enumtypid = c.type)))
            WHEN c.collname <> 'default' THEN concat(':', json_build_object('collation', c.collname))
            ELSE '' END);
    END LOOP;
    RETURN kinds;
END $$;

-- An expression for the key of the row called `source`. It is NULL if a part is.
-- It names lower()'s collation, because a writer's plans would keep one that the column has lost.
CREATE FUNCTION bloomguard.key_sql(relation oid, column_names text[], source text) RETURNS text
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT 'CASE WHEN num_nulls(' || string_agg(value, ', ' ORDER BY n) || ') = 0 THEN concat_ws(chr(31), '
        || string_agg(CASE
            WHEN is_lowered THEN 'lower(' || value || (
                SELECT concat(' COLLATE ', collnamespace::regnamespace, '.', quote_ident(collname), ')')
                FROM pg_attribute JOIN pg_collation l ON l.oid = attcollation
                WHERE attrelid = relation AND attname = name::name)
            WHEN kind = 'citext' THEN 'lower(concat(' || value || ') COLLATE "default")'
            WHEN kind = 'padded' THEN 'rtrim(concat(' || value || '))'
            ELSE value END, ', ' ORDER BY n) || ') END'
    FROM bloomguard.parts(relation, column_names),
        concat(source, '."', replace(name, '"', '""'), '"') value);
END $$;
