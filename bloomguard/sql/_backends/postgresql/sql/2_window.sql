-- The quiet window.
--
-- Invariant: no guarded key becomes visible between a read of quiet_until and the time read.
-- A committing writer holds the lock, shared, from before it reads quiet_until until after its
-- commit is visible, and sleeps in between. quiet_until moves only under the exclusive lock.

CREATE FUNCTION bloomguard.quiet_left() RETURNS bigint LANGUAGE plpgsql AS $$
BEGIN
    RETURN (SELECT last_value FROM bloomguard.quiet_until)
        - (date_part('epoch', clock_timestamp()) * 1e6)::bigint;
END $$;

CREATE FUNCTION bloomguard.wait_out_window() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    pause bigint;
BEGIN
    PERFORM pg_advisory_xact_lock_shared(1651273581, 0);
    pause := bloomguard.quiet_left();
    IF pause > 0 THEN
        PERFORM pg_sleep(least(pause, last_value) / 1e6) FROM bloomguard.longest_window;
    END IF;
END $$;

CREATE FUNCTION bloomguard.at_commit() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM bloomguard.wait_out_window();
    -- A lost update is fine: readers only want the rate.
    PERFORM setval('bloomguard.commits', last_value + 1) FROM bloomguard.commits;
    RETURN NULL;
END $$;

-- The condition holds for a transaction's first row only, so a bulk load queues one event.
CREATE CONSTRAINT TRIGGER at_commit AFTER INSERT ON bloomguard.log
DEFERRABLE INITIALLY DEFERRED FOR EACH ROW
WHEN (CASE WHEN current_setting('bloomguard.waiting', true) = NEW.xid::text THEN false
           ELSE set_config('bloomguard.waiting', NEW.xid::text, true) IS NOT NULL END)
EXECUTE FUNCTION bloomguard.at_commit();
ALTER TABLE bloomguard.log ENABLE ALWAYS TRIGGER at_commit;

-- Tries to extend the window, and returns what is left of it. Poll in a later statement.
CREATE FUNCTION bloomguard.open_window(wanted bigint) RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    longest bigint := (SELECT last_value FROM bloomguard.longest_window);
    trusted bigint := least(wanted, 25000);
    remaining bigint;
BEGIN
    IF current_setting('transaction_read_only')::boolean OR NOT EXISTS (  -- as on a standby
        SELECT FROM pg_trigger
        WHERE tgrelid = 'bloomguard.log'::regclass AND tgname = 'at_commit' AND tgenabled = 'A'
    ) THEN
        RETURN 0;
    END IF;
    -- A crash can lose an unflushed setval, so a window that might outlast one is flushed.
    PERFORM set_config('synchronous_commit',
        CASE WHEN wanted > trusted THEN 'local' ELSE 'off' END, true);
    BEGIN
        IF pg_try_advisory_xact_lock(1651273581, 0) THEN
            remaining := least(longest, greatest(wanted, bloomguard.quiet_left(), 0));
            PERFORM setval('bloomguard.quiet_until',
                (date_part('epoch', clock_timestamp()) * 1e6)::bigint + remaining);
            trusted := wanted;
        END IF;
        RAISE SQLSTATE 'BG000';  -- rolling the block back frees the lock and keeps the setval
    EXCEPTION WHEN SQLSTATE 'BG000' THEN
        remaining := bloomguard.quiet_left();
    END;
    RETURN CASE WHEN remaining BETWEEN 0 AND longest THEN least(remaining, trusted) ELSE 0 END;
END $$;
