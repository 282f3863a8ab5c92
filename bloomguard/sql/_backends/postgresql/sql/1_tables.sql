-- These files run in order, once, in one DO block. They contain no percent sign, which drivers
-- would take for a placeholder. Databases store them: changing them needs a new schema version.
-- Advisory locks use the class 1651273581: object 0 is the quiet window, -1 is installing, and a
-- filter's id is its rebuild.

CREATE SCHEMA bloomguard;
GRANT USAGE ON SCHEMA bloomguard TO PUBLIC;

-- Only the owner may touch the tables. Other roles go through functions that check their rights.
CREATE TABLE bloomguard.filters (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    version integer NOT NULL DEFAULT 1,
    schema_name text NOT NULL,
    table_name text NOT NULL,
    column_names text[] NOT NULL,
    stored_by xid,  -- differs from the row's xmin if anything but store() wrote it
    fingerprint text,
    keys bigint,
    snapshot bytea,
    UNIQUE (schema_name, table_name, column_names)
);
ALTER TABLE bloomguard.filters ALTER snapshot SET STORAGE EXTERNAL;

-- No constraint, so no write can trip one. A NULL key marks a gap: rows were dropped unread.
CREATE TABLE bloomguard.log (
    filter integer,
    xid bigint DEFAULT pg_current_xact_id()::text::bigint,
    key text
);
CREATE INDEX ON bloomguard.log (filter, xid);
ALTER TABLE bloomguard.log REPLICA IDENTITY FULL;

-- A crash empties this table. Transaction ids may then be used again, so cursors must die.
CREATE UNLOGGED TABLE bloomguard.epoch (
    only_row boolean PRIMARY KEY DEFAULT true,
    token uuid DEFAULT gen_random_uuid()
);

-- Sequences, because they are not transactional. Times are in microseconds.
-- Nothing calls nextval on them: that would change the writer's lastval().
CREATE SEQUENCE bloomguard.quiet_until MINVALUE 0;
CREATE SEQUENCE bloomguard.longest_window MINVALUE 0;
CREATE SEQUENCE bloomguard.commits MINVALUE 0;
