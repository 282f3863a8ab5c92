-- Installs the keys of a request, after moving every key of schema version 1 to version 2.
--
-- A key's objects belong to its table's owner, in a schema of that owner's own: its home. So
-- installing takes no right from the owner, a trigger runs with no more than the owner's rights,
-- and no owner's writes depend on what another owner does.
DO $install$
DECLARE
    request jsonb := pg_catalog.current_setting('bloomguard.request');
    callers_path text := pg_catalog.current_setting('search_path');
    jobs jsonb := '[]';
    job record;
    home text;
    former record;
    tag text;
    migrating boolean;
BEGIN
    FOR job IN SELECT * FROM pg_catalog.jsonb_array_elements(request -> 'keys') LOOP
        jobs := jobs || (job.value || pg_catalog.jsonb_build_object(
            'relation', pg_catalog.to_regclass(job.value ->> 'table')::oid));
    END LOOP;
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);

    migrating := EXISTS (SELECT FROM (<homes.sql>) homes WHERE is_version_1)
        AND jobs @> '[{"only_judge": false}]';
    IF migrating THEN
        IF NOT pg_has_role((SELECT nspowner FROM pg_namespace WHERE nspname = 'bloomguard'), 'USAGE') THEN
            RAISE insufficient_privilege USING MESSAGE = concat('the guards of release 0.1 must first be ',
                'upgraded by their owner, ', (SELECT nspowner::regrole FROM pg_namespace WHERE nspname = 'bloomguard'));
        END IF;
        PERFORM bloomguard.wait_out_window();
        FOR job IN SELECT * FROM bloomguard.list() WHERE relation IS NOT NULL ORDER BY relation LOOP
            EXECUTE concat('LOCK ', job.relation::regclass, ' IN ACCESS EXCLUSIVE MODE');
        END LOOP;
        LOCK bloomguard.filters, bloomguard.log IN ACCESS EXCLUSIVE MODE;
        SET CONSTRAINTS bloomguard.at_commit, bloomguard.trim_log IMMEDIATE;
        jobs := (
            SELECT coalesce(jsonb_agg(jsonb_build_object(
                'old_id', f.id, 'relation', relation, 'columns', f.column_names,
                'quiet_window', (SELECT last_value FROM bloomguard.longest_window),
                'is_whole', EXISTS (SELECT FROM bloomguard.list() l WHERE l.id = f.id AND l.intact)
                    AND f.stored_by = f.xmin AND current_setting('transaction_isolation') = 'read committed'
                    AND NOT EXISTS (SELECT FROM bloomguard.log WHERE filter = f.id AND key IS NULL)
                    AND f.fingerprint = concat(bloomguard.fingerprint(relation, f.id, f.column_names),
                        '/', pg_relation_filenode('bloomguard.log'))) ORDER BY f.id), '[]')
            FROM bloomguard.filters f, bloomguard.table_of(f.schema_name, f.table_name) relation
            WHERE relation IS NOT NULL
        ) || jobs;
        ALTER SCHEMA bloomguard RENAME TO bloomguard_version_1;
    END IF;

    FOR job IN
        SELECT given.*, c.relowner::regrole AS owner, c.relname
        FROM ROWS FROM (jsonb_to_recordset(jobs) AS (
            name text, relation oid, columns text[], quiet_window bigint, only_judge boolean,
            old_id integer, is_whole boolean)
        ) WITH ORDINALITY given LEFT JOIN pg_class c ON c.oid = given.relation ORDER BY ordinality
    LOOP
        BEGIN
            IF job.owner IS NULL THEN
                RAISE SQLSTATE 'BG001' USING MESSAGE = 'there is no such table';
            ELSIF NOT pg_has_role(job.owner, 'USAGE') THEN
                RAISE insufficient_privilege USING MESSAGE = concat(job.relname, ' belongs to ', job.owner,
                    '. Use the role that owns the table, or GRANT ', job.owner, ' TO ', quote_ident(current_user));
            END IF;

            home := (SELECT min(name) FROM (<homes.sql>) homes WHERE owner = job.owner);
            IF home IS NULL THEN
                IF NOT has_database_privilege(current_database(), 'CREATE') THEN
                    RAISE insufficient_privilege USING MESSAGE = concat('the guards need a schema of their own: ',
                        'GRANT CREATE ON DATABASE ', quote_ident(current_database()), ' TO ', quote_ident(current_user));
                END IF;
                SELECT free INTO home FROM generate_series(1, 1000) n, concat_ws('_', 'bloomguard', nullif(n, 1)) free
                    WHERE to_regnamespace(free) IS NULL ORDER BY n LIMIT 1;
                EXECUTE concat('CREATE SCHEMA ', home, ' AUTHORIZATION ', job.owner);
                EXECUTE replace($home$<home>$home$, 'bloomguard.', home || '.');
            END IF;

            IF job.only_judge THEN
                EXECUTE 'SELECT ' || home || '.judge($1, $2)' USING job.relation::regclass, job.columns;
                CONTINUE;
            END IF;
            EXECUTE 'SELECT ' || home || '.install($1, $2, $3, $4, $5)' INTO tag
                USING job.relation::regclass, job.columns, job.quiet_window, (request ->> 'usual_window')::bigint,
                    (request ->> 'allow_publication')::boolean
                    OR (job.old_id IS NOT NULL AND EXISTS (SELECT FROM pg_publication WHERE puballtables));
        EXCEPTION WHEN SQLSTATE 'BG001' THEN
            CONTINUE WHEN job.old_id IS NOT NULL;  -- it could not have answered under version 1 either
            RAISE SQLSTATE 'BG001' USING MESSAGE = concat('cannot guard ', job.name, ': ', SQLERRM);
        END;

        IF job.is_whole THEN
            -- The snapshot 1:1: covers no transaction, so readers add the whole log.
            EXECUTE concat('INSERT INTO ', home, '.log_', tag,
                ' (key) SELECT key FROM bloomguard_version_1.log WHERE filter = $1') USING job.old_id;
            EXECUTE concat('INSERT INTO ', home, '.saved_', tag, ' (table_state, partitions, covers, keys, filter)',
                ' SELECT ', home, '.table_state($2), ', home, '.partitions($2), $3, keys, snapshot',
                ' FROM bloomguard_version_1.filters WHERE id = $1')
                USING job.old_id, tag, text '1:1:';
        END IF;

        FOR former IN  -- the same key in the home of the table's former owner
            SELECT name FROM (<homes.sql>) homes
            WHERE name <> home AND pg_has_role(owner, 'USAGE') AND to_regproc(concat(name, '.spec_', tag)) IS NOT NULL
        LOOP
            EXECUTE concat('SELECT ', former.name, '.uninstall($1)') USING tag;
        END LOOP;
    END LOOP;

    IF migrating THEN
        DROP SCHEMA bloomguard_version_1 CASCADE;
    END IF;
    PERFORM set_config('bloomguard.request', '', false), set_config('search_path', callers_path, true);
END $install$
