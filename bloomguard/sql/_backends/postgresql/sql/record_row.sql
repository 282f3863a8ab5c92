-- Logs a row's new key. This is the body of the function that a key's row triggers call.
-- It runs for each updated row, so it changes no setting, and names the schema of everything instead.
DECLARE
    labels pg_catalog.text;
    new_key pg_catalog.text;
    place pg_catalog.tid;  -- an assignment costs less than PERFORM
BEGIN
    BEGIN
        IF pg_catalog.record_image_eq(ROW({new_columns}), ROW({old_columns})) THEN
            RETURN NULL;
        END IF;
        {read_key}
    EXCEPTION WHEN OTHERS THEN
        BEGIN  -- This session's plans are from before the column was given a new type.
            {read_key_afresh}
        EXCEPTION WHEN OTHERS THEN  -- It was renamed or dropped. The write must go through.
            labels := 'unknown';
            new_key := '';
        END;
    END;
    IF new_key IS NOT NULL THEN
        place := bloomguard.append_{tag}(ARRAY[new_key], labels);
    END IF;
    RETURN NULL;
END
