-- Removes the key of a request, from either schema version.
DO $uninstall$
DECLARE
    request jsonb := pg_catalog.current_setting('bloomguard.request');
    columns text[] := ARRAY(SELECT pg_catalog.jsonb_array_elements_text(request -> 'columns'));
    -- The table may be gone already, so without a schema take the first guard on the path.
    schemas text[] := CASE WHEN request ->> 'schema' IS NULL
        THEN pg_catalog.current_schemas(false)::text[] ELSE ARRAY[request ->> 'schema'] END;
    wanted_schema text;
    home record;
    tag text;
    is_in_use boolean;
    done boolean := false;
BEGIN
    FOREACH wanted_schema IN ARRAY schemas LOOP
        FOR home IN <homes.sql> LOOP
            EXECUTE pg_catalog.concat('SELECT ', CASE WHEN home.is_version_1 THEN 'id' ELSE 'tag' END,
                ' FROM ', home.name, '.list() WHERE schema_name = $1 AND table_name = $2 AND column_names = $3')
                INTO tag USING wanted_schema, request ->> 'table', columns;
            CONTINUE WHEN tag IS NULL;
            is_in_use := EXISTS (
                SELECT FROM pg_catalog.pg_trigger t, pg_catalog.pg_proc p
                WHERE t.tgname = pg_catalog.concat('bloomguard_', tag) AND p.oid = t.tgfoid
                    AND p.pronamespace = pg_catalog.to_regnamespace(home.name));
            IF NOT pg_catalog.pg_has_role(home.owner, 'USAGE') THEN
                CONTINUE WHEN NOT home.is_version_1 AND NOT is_in_use;  -- a former owner's remains
                RAISE insufficient_privilege USING MESSAGE = pg_catalog.concat(
                    'its guard belongs to ', home.owner::regrole, '. Use the role that owns it');
            ELSIF home.is_version_1 THEN
                PERFORM bloomguard.uninstall(wanted_schema, request ->> 'table', columns);
            ELSE
                EXECUTE pg_catalog.concat('SELECT ', home.name, '.uninstall($1)') USING tag;
            END IF;
            done := true;
        END LOOP;
        EXIT WHEN done;
    END LOOP;
    PERFORM pg_catalog.set_config('bloomguard.request', '', false);
END $uninstall$
