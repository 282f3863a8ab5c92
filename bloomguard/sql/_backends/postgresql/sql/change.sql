-- Carries out a request: it installs some keys, or uninstalls one.
--
-- Whoever waits for a table's lock makes the application queue behind it. So an attempt that cannot
-- get its locks in a moment gives them all back, and another follows after a pause.
DO $change$
DECLARE
    request jsonb := pg_catalog.current_setting('bloomguard.request');
    callers_path text := pg_catalog.current_setting('search_path');
    callers_schemas text[] := pg_catalog.current_schemas(false);
    callers_timeout text := pg_catalog.current_setting('lock_timeout');
    started timestamptz := pg_catalog.clock_timestamp();
    asked jsonb := '[]';
    one jsonb;
    attempt integer := 0;
    moment integer;  -- in milliseconds
    leaving text[];  -- tags, or version 1's ids
    is_emptied boolean;
    wanted oid;  -- the relation that lock_keys.sql is waiting for
    contended oid[] := '{}';  -- those that it has waited for in vain, the latest last
BEGIN
    FOR one IN SELECT * FROM pg_catalog.jsonb_array_elements(request -> 'keys') LOOP
        asked := asked || (one || pg_catalog.jsonb_build_object(
            'relation', pg_catalog.to_regclass(one ->> 'table')::oid));
    END LOOP;
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
    LOOP
        attempt := attempt + 1;
        -- It grows, to outlast longer transactions, but never so far that one becomes a deadlock's victim.
        moment := least(50 + 50 * attempt, 500,
            ceil(500 * date_part('epoch', current_setting('deadlock_timeout')::interval)));
        PERFORM set_config('lock_timeout', concat(moment), true);
        BEGIN
            IF request ? 'keys' THEN
                <install.sql>
            ELSE
                <uninstall.sql>
            END IF;
            EXIT;
        EXCEPTION WHEN lock_not_available OR deadlock_detected OR duplicate_schema OR unique_violation THEN
            IF clock_timestamp() - started > (request ->> 'patience')::float8 * interval '1 s' THEN
                RAISE SQLSTATE 'BG001' USING MESSAGE = concat(request ->> 'table', ' stayed locked for ',
                    request ->> 'patience', ' s: end the transactions that use it, and try again');
            END IF;
            contended := array_remove(contended, wanted) || wanted;
            IF has_function_privilege('pg_sleep(float8)'::regprocedure, 'EXECUTE') THEN
                PERFORM pg_sleep(moment * 0.002);
            ELSE
                RAISE;
            END IF;
        END;
    END LOOP;
    PERFORM set_config('bloomguard.request', '', false), set_config('search_path', callers_path, true),
        set_config('lock_timeout', callers_timeout, true);
END $change$
