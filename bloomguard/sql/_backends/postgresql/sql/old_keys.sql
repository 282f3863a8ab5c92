-- Describes the keys that are `leaving` an older `home`, in `old_keys`, as jobs for install.sql.
-- A key `is_whole` if its saved filter and its log together hold every key of its table.
BEGIN
    IF home.version = 1 THEN
        SELECT jsonb_agg(jsonb_build_object(
            'old_id', f.id, 'relation', relation, 'columns', f.column_names,
            'quiet_window', (SELECT last_value FROM bloomguard.longest_window),
            'is_published', EXISTS (SELECT FROM pg_publication WHERE puballtables),
            'is_whole', (EXISTS (SELECT FROM bloomguard.list() l WHERE l.id = f.id AND l.intact)
                AND f.stored_by = f.xmin AND current_setting('transaction_isolation') = 'read committed'
                AND NOT EXISTS (SELECT FROM bloomguard.log WHERE filter = f.id AND key IS NULL)
                AND f.fingerprint = concat(bloomguard.fingerprint(relation, f.id, f.column_names),
                    '/', pg_relation_filenode('bloomguard.log'))) IS TRUE) ORDER BY f.id)
        INTO old_keys FROM bloomguard.filters f, bloomguard.table_of(f.schema_name, f.table_name) relation
        WHERE relation IS NOT NULL AND concat(f.id) = ANY (leaving);
    ELSE
        -- Version 2 could save a filter that lacked a key, if an enum's label or a collation was renamed.
        EXECUTE replace($keys$
            SELECT jsonb_agg(jsonb_build_object(
                'old_tag', tag, 'relation', relation, 'columns', column_names,
                'quiet_window', quiet_window,
                'is_published', published OR EXISTS (SELECT FROM pg_publication WHERE puballtables),
                'is_whole', CASE WHEN problem IS NULL AND current_setting('transaction_isolation') = 'read committed'
                    AND NOT EXISTS (SELECT FROM bloomguard.parts(relation, column_names) part, pg_attribute
                        WHERE attrelid = relation AND attname = part.name::name
                            AND (kind = 'enum' OR is_lowered AND attcollation >= 16384))
                    AND bloomguard.table_state(tag) IS NOT NULL
                THEN EXISTS (SELECT FROM bloomguard.read_saved(tag) saved
                    WHERE saved.own = bloomguard.table_state(tag) AND saved.partitions = bloomguard.partitions(tag))
                ELSE false END) ORDER BY tag)
            FROM bloomguard.list() WHERE tag = ANY ($1) AND bloomguard.guarded_table(tag) IS NOT NULL
        $keys$, 'bloomguard.', home.name || '.') INTO old_keys USING leaving;
    END IF;
END;
