-- Locks the keys that are `leaving` a `home` of an older version: it ends their windows, and locks
-- their tables and their objects. If no key stays, it sets `is_emptied` and locks the whole home.
--
-- Workers take some of these locks in other orders. Taking them all at once leaves a worker little
-- time to come between, and what an attempt has waited for in vain, the next one takes first.
DECLARE
    old_tag text;
    deadline timestamptz;
    lock_sql text;
BEGIN
    IF home.version = 1 THEN
        is_emptied := NOT EXISTS (SELECT FROM bloomguard.filters WHERE concat(id) <> ALL (leaving));
        PERFORM bloomguard.wait_out_window();
        SET CONSTRAINTS bloomguard.at_commit, bloomguard.trim_log IMMEDIATE;  -- or the log cannot be changed
        SET CONSTRAINTS bloomguard.at_commit, bloomguard.trim_log DEFERRED;
    ELSE
        EXECUTE concat('SELECT ARRAY(SELECT ', home.name, '.tags()) <@ $1') INTO is_emptied USING leaving;
        FOREACH old_tag IN ARRAY leaving LOOP  -- first, so that the windows run out together
            CONTINUE WHEN to_regclass(concat(home.name, '.gate_', old_tag)) IS NULL;
            EXECUTE concat('LOCK ', home.name, '.gate_', old_tag, ' IN ROW SHARE MODE');
        END LOOP;
        EXECUTE concat('SELECT ', home.name, '.wait_out(tag) FROM unnest($1) tag') USING leaving;
    END IF;

    deadline := clock_timestamp() + moment * interval '1 ms';
    FOR wanted, lock_sql IN
        SELECT c.oid, CASE WHEN is_ours AND relkind <> 'r'  -- LOCK takes no sequence, and goes on through a view
            THEN concat('ALTER TABLE ', c.oid::regclass, ' OWNER TO ', relowner::regrole)
            ELSE concat('LOCK ', c.oid::regclass, ' IN ACCESS EXCLUSIVE MODE') END
        FROM pg_class c, CAST(relnamespace = to_regnamespace(home.name) AS boolean) is_ours
        WHERE pg_has_role(relowner, 'USAGE') AND CASE
            WHEN is_ours THEN relkind IN ('r', 'v', 'S') AND relname <> 'filters_id_seq'
                AND (is_emptied OR right(relname, 12) = ANY (leaving))
            ELSE c.oid IN (
                SELECT tgrelid FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid
                WHERE pronamespace = to_regnamespace(home.name) AND tgparentid = 0
                    AND split_part(tgname, '_', 2) = ANY (leaving)) END
        -- The guarded tables come first, as for a writer. A scan that finds one locked gives its own locks up.
        ORDER BY is_ours, array_position(contended, c.oid) DESC NULLS LAST, c.oid
    LOOP
        PERFORM set_config('lock_timeout', concat(greatest(10,
            ceil(1000 * date_part('epoch', deadline - clock_timestamp())))), true);
        EXECUTE lock_sql;
    END LOOP;
    PERFORM set_config('lock_timeout', concat(moment), true);
END;
