-- Logs `new_keys`, each with = before it, and the `new_labels` that they are spelt by.
INSERT INTO private.log_{tag} (entries, size, labels, ordinal, logged_before)
    VALUES (new_keys, cardinality(new_keys), new_labels,
        pg_stat_get_xact_tuples_inserted('private.log_{tag}'::regclass),
        pg_sequence_last_value('private.logged_{tag}'))
    RETURNING ctid INTO place;
-- While no worker wants a window, or writers are keeping it shut, none needs the gate. Taking that
-- now is then far cheaper than taking it at the commit.
IF bloomguard.window_{tag}() > 0 AND (
    bloomguard.value_of('private.asked_{tag}') < bloomguard.microseconds() - 1000000
    OR bloomguard.is_most_debt(bloomguard.value_of('private.debt_{tag}'), bloomguard.window_{tag}())
) THEN
    LOCK private.gate_{tag} IN ROW SHARE MODE;
    IF (pg_sequence_last_value('private.quiet_{tag}') < bloomguard.microseconds()) IS NOT TRUE THEN
        PERFORM bloomguard.wait_later_{tag}(place);
    END IF;
ELSIF bloomguard.window_{tag}() > 0 THEN
    PERFORM bloomguard.wait_later_{tag}(place);
END IF;
IF hashtid(place) & 255 < cardinality(new_keys) THEN
    PERFORM bloomguard.trim('{tag}', greatest(cardinality(new_keys), 256));
END IF;
