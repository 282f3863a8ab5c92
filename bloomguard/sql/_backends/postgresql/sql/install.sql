-- Installs the keys that change.sql was asked for, after moving keys out of homes of older versions.
--
-- A key's objects belong to its table's owner, in a schema of that owner's own: its home. So
-- installing takes no right from the owner, a trigger runs with no more than the owner's rights,
-- and no owner's writes depend on what another owner does.
DECLARE
    tables oid[] := ARRAY(SELECT relation FROM jsonb_to_recordset(asked) AS (relation oid, only_judge boolean)
        WHERE NOT only_judge);
    jobs jsonb := '[]';
    old_keys jsonb;
    job record;
    home record;
    home_name text;
    private_name text;
    tag text;
    retired text[] := '{}';
BEGIN
    FOR home IN
        SELECT * FROM (<homes.sql>) homes
        WHERE version = 1 AND tables <> '{}'
            OR version = 2 AND pg_has_role(owner, 'USAGE') AND owner IN (SELECT relowner FROM pg_class WHERE oid = ANY (tables))
        ORDER BY name
    LOOP
        IF NOT pg_has_role(home.owner, 'USAGE') THEN
            RAISE insufficient_privilege USING MESSAGE = concat(
                'the guards of release 0.1 must first be upgraded by their owner, ', home.owner::regrole);
        ELSIF NOT has_database_privilege(current_database(), 'CREATE') THEN
            RAISE insufficient_privilege USING MESSAGE = concat('upgrading the guards needs new schemas: ',
                'GRANT CREATE ON DATABASE ', quote_ident(current_database()), ' TO ', quote_ident(current_user));
        END IF;
        <take_turn.sql>
        -- Moving every key at once lets the new home keep the name. But a busy application may always be
        -- between two of their tables, so later attempts move only the keys of the tables that were asked for.
        EXECUTE concat('SELECT ARRAY(SELECT concat(', CASE home.version WHEN 1 THEN 'id' ELSE 'tag' END, ') FROM ',
            home.name, '.list() WHERE $1 OR relation IS NULL OR relation = ANY ($2))')
            INTO leaving USING attempt <= 3, tables;
        CONTINUE WHEN leaving = '{}';
        <lock_keys.sql>
        <old_keys.sql>
        IF is_emptied THEN
            EXECUTE concat('ALTER SCHEMA ', home.name, ' RENAME TO ', home.name, '_old');
            retired := retired || concat(home.name, '_old');
        END IF;
        jobs := jobs || (SELECT coalesce(jsonb_agg(old_key || jsonb_build_object('old_home', home.name,
            'old_schema', concat(home.name, CASE WHEN is_emptied THEN '_old' END))), '[]')
            FROM jsonb_array_elements(old_keys) old_key);
    END LOOP;

    FOR job IN
        SELECT given.*, c.relowner::regrole AS owner, c.relname
        FROM ROWS FROM (jsonb_to_recordset(jobs || asked) AS (
            name text, relation oid, columns text[], quiet_window bigint, only_judge boolean,
            old_home text, old_schema text, old_id integer, old_tag text, is_published boolean, is_whole boolean)
        ) WITH ORDINALITY given LEFT JOIN pg_class c ON c.oid = given.relation ORDER BY ordinality
    LOOP
        BEGIN
            IF job.owner IS NULL THEN
                RAISE SQLSTATE 'BG001' USING MESSAGE = 'there is no such table';
            ELSIF NOT pg_has_role(job.owner, 'USAGE') THEN
                RAISE insufficient_privilege USING MESSAGE = concat(job.relname, ' belongs to ', job.owner,
                    '. Use the role that owns the table, or GRANT ', job.owner, ' TO ', quote_ident(current_user));
            END IF;

            home_name := (SELECT min(name) FROM (<homes.sql>) homes WHERE owner = job.owner
                AND (version = 3 OR version = 2 AND job.only_judge));
            IF home_name IS NULL THEN
                IF NOT has_database_privilege(current_database(), 'CREATE') THEN
                    RAISE insufficient_privilege USING MESSAGE = concat('the guards need schemas of their own: ',
                        'GRANT CREATE ON DATABASE ', quote_ident(current_database()), ' TO ', quote_ident(current_user));
                END IF;
                SELECT free INTO home_name
                    FROM generate_series(1, 1000) n, concat_ws('_', 'bloomguard', nullif(n, 1)) free
                    WHERE to_regnamespace(free) IS NULL ORDER BY free IS DISTINCT FROM job.old_home, n LIMIT 1;
                -- Every release takes a name of this form for one of ours, and hides it from Alembic.
                SELECT free INTO private_name FROM generate_series(1, 1000) n, concat('bloomguard_0', n) free
                    WHERE to_regnamespace(free) IS NULL ORDER BY n LIMIT 1;
                EXECUTE concat('CREATE SCHEMA ', home_name, ' AUTHORIZATION ', job.owner);
                EXECUTE concat('CREATE SCHEMA ', private_name, ' AUTHORIZATION ', job.owner);
                EXECUTE replace(replace($home$<home>$home$, 'bloomguard.', home_name || '.'),
                    'private.', private_name || '.');
            END IF;

            EXECUTE concat('SELECT ', home_name, '.judge($1, $2)') USING job.relation::regclass, job.columns;
            CONTINUE WHEN job.only_judge;
            IF job.old_tag IS NOT NULL THEN
                EXECUTE concat('SELECT ', home_name, '.take_over($1, $2, $3) AND $4') INTO job.is_whole
                    USING job.old_schema, job.relation::regclass, job.columns, job.is_whole;
            END IF;
            EXECUTE concat('SELECT ', home_name, '.install($1, $2, $3, $4, $5)') INTO tag
                USING job.relation::regclass, job.columns, job.quiet_window, (request ->> 'usual_window')::bigint,
                    (request ->> 'allow_publication')::boolean OR job.is_published IS TRUE;
            IF job.is_whole THEN
                EXECUTE concat('SELECT ', home_name, '.keep_filter($1, $2, $3)') USING tag, job.old_schema, job.old_id;
            END IF;
            IF job.old_id IS NOT NULL AND job.old_schema = job.old_home THEN
                PERFORM bloomguard.uninstall(schema_name, table_name, column_names) FROM bloomguard.filters WHERE id = job.old_id;
            END IF;
        EXCEPTION WHEN SQLSTATE 'BG001' THEN
            CONTINUE WHEN job.old_home IS NOT NULL;  -- it could not have answered before the upgrade either
            RAISE SQLSTATE 'BG001' USING MESSAGE = concat('cannot guard ', job.name, ': ', SQLERRM);
        END;

        FOR home IN  -- the same key in an older home, or in that of the table's former owner
            SELECT * FROM (<homes.sql>) homes WHERE name <> home_name AND pg_has_role(owner, 'USAGE')
                AND to_regproc(concat(name, '.poll_', tag)) IS NOT NULL
        LOOP
            EXECUTE concat('SELECT ', home.name, '.uninstall($1)') USING tag;
        END LOOP;
    END LOOP;

    FOREACH home_name IN ARRAY retired LOOP
        EXECUTE concat('DROP SCHEMA ', home_name, ' CASCADE');
    END LOOP;
END;
