SELECT n.nspname AS name, n.nspowner AS owner, c.relkind = 'r' AS is_version_1
FROM pg_catalog.pg_namespace n, pg_catalog.pg_class c, pg_catalog.pg_proc p
WHERE n.nspname ~ '^bloomguard(_[0-9]+)?$'
    AND c.relnamespace = n.oid AND c.relname = 'filters'
    AND p.pronamespace = n.oid AND p.proname = 'list' AND p.prosecdef
