-- Removes the key that change.sql was asked to, from any schema version.
DECLARE
    columns text[] := ARRAY(SELECT jsonb_array_elements_text(request -> 'columns'));
    -- The table may be gone already, so without a schema take the first guard on the path.
    schemas text[] := CASE WHEN request ->> 'schema' IS NULL THEN callers_schemas ELSE ARRAY[request ->> 'schema'] END;
    wanted_schema text;
    home record;
    tag text;
    is_in_use boolean;
    is_tidy boolean;
    done boolean := false;
BEGIN
    FOREACH wanted_schema IN ARRAY schemas LOOP
        FOR home IN <homes.sql> LOOP
            EXECUTE concat('SELECT ', CASE WHEN home.version = 1 THEN 'id' ELSE 'tag' END,
                ' FROM ', home.name, '.list() WHERE schema_name = $1 AND table_name = $2 AND column_names = $3')
                INTO tag USING wanted_schema, request ->> 'table', columns;
            CONTINUE WHEN tag IS NULL;
            is_in_use := EXISTS (
                SELECT FROM pg_trigger t, pg_proc p
                WHERE t.tgname = concat('bloomguard_', tag) AND p.oid = t.tgfoid
                    AND p.pronamespace = to_regnamespace(home.name));
            IF NOT pg_has_role(home.owner, 'USAGE') THEN
                CONTINUE WHEN home.version > 1 AND NOT is_in_use;  -- a former owner's remains
                RAISE insufficient_privilege USING MESSAGE = concat(
                    'its guard belongs to ', home.owner::regrole, '. Use the role that owns it');
            ELSIF home.version < 3 THEN
                leaving := ARRAY[tag];
                <take_turn.sql>
                <lock_keys.sql>
            END IF;
            IF home.version = 1 THEN
                PERFORM bloomguard.uninstall(wanted_schema, request ->> 'table', columns);
            ELSIF home.version = 2 THEN
                EXECUTE concat('SELECT ', home.name, '.uninstall($1)') USING tag;
            ELSE
                EXECUTE concat('SELECT ', home.name, '.uninstall($1)') INTO is_tidy USING tag;
                IF NOT is_tidy AND attempt < 4 THEN
                    RAISE lock_not_available;
                ELSIF NOT is_tidy THEN
                    RAISE WARNING USING MESSAGE = set_config('bloomguard.warning', concat('its triggers are gone, but ',
                        'another session has locked what is left in schema ', home.name, ': uninstall it again later'), true);
                END IF;
            END IF;
            done := true;
        END LOOP;
        EXIT WHEN done OR EXISTS (  -- a table hides its namesakes further along
            SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
            WHERE nspname = wanted_schema AND relname = request ->> 'table');
    END LOOP;
    IF NOT done THEN
        FOR home IN SELECT * FROM (<homes.sql>) homes WHERE version = 3 AND pg_has_role(owner, 'USAGE') LOOP
            EXECUTE concat('SELECT ', home.name, '.uninstall(''none'')');  -- for what an earlier one has left
        END LOOP;
    END IF;
END;
