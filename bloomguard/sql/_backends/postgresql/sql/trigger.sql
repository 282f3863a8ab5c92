-- Logs a row's new key. This is the body of a key's trigger function.
DECLARE
    new_key text;
    old_key text;
    first_row text;
    defers boolean;
    place tid;
BEGIN
    BEGIN
        new_key := {new_key};
        old_key := {old_key};
    EXCEPTION WHEN OTHERS THEN
        BEGIN  -- This session's plans are from before the column was given a new type.
            EXECUTE {key_of_parameter} INTO new_key USING NEW;
        EXCEPTION WHEN OTHERS THEN  -- It was renamed or dropped. The write must go through.
            PERFORM bloomguard.add_note('{tag}', 'gap');
            IF hashtextextended(concat(NEW.ctid), 0) & 1023 = 0 THEN
                PERFORM bloomguard.trim('{tag}');
            END IF;
            RETURN NULL;
        END;
    END;
    IF new_key IS NULL OR new_key = old_key THEN
        RETURN NULL;
    END IF;

    -- Only a transaction's first row waits for the window. A setting remembers that row, and since
    -- the writer could forge a setting, the row must really be there.
    IF bloomguard.window_{tag}() > 0 THEN
        first_row := current_setting('bloomguard.first_{tag}', true);
        IF split_part(first_row, ' ', 1) = concat(pg_current_xact_id()) THEN
            place := split_part(first_row, ' ', 2);
            PERFORM FROM bloomguard.log_{tag}
                WHERE ctid = place AND xid = pg_current_xact_id() AND deferred IS NOT NULL;
        END IF;
        IF NOT FOUND THEN
            defers := bloomguard.may_defer();
        END IF;
    END IF;

    INSERT INTO bloomguard.log_{tag} (key, deferred, ordinal)
        VALUES (new_key, defers, pg_stat_get_xact_tuples_inserted('bloomguard.log_{tag}'::regclass))
        RETURNING ctid INTO place;
    IF defers IS NOT NULL THEN
        -- Not set_config(), which a hardened database takes from ordinary roles.
        EXECUTE concat('SET LOCAL bloomguard.first_{tag} = ''', pg_current_xact_id(), ' ', place, '''');
        IF NOT defers THEN
            PERFORM bloomguard.wait_{tag}();
        END IF;
    END IF;
    IF hashtext(concat(place)) & 1023 = 0 THEN
        PERFORM bloomguard.trim('{tag}');
    END IF;
    RETURN NULL;
END
