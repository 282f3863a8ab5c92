-- What all keys' quiet windows share. The protocol and its invariant are in key.sql.

CREATE FUNCTION bloomguard.microseconds() RETURNS bigint LANGUAGE sql AS $$
    SELECT (date_part('epoch', clock_timestamp()) * 1e6::float8)::bigint
$$;

-- A hardened database may take that from the owner. Writers could then not wait, so no window opens.
CREATE FUNCTION bloomguard.may_sleep() RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT has_function_privilege('pg_sleep(float8)'::regprocedure, 'EXECUTE')
$$;

-- Writers win. Each commit adds this much to the key's debt, which time pays off, and no window
-- opens while more than three commits are owed. So in the long run a key's writers wait for at most
-- half of the time, and for at most 10 commits a second.
CREATE FUNCTION bloomguard.commit_cost(longest bigint) RETURNS bigint LANGUAGE sql IMMUTABLE AS $$
    SELECT greatest(2 * longest, 100000)
$$;

-- Whether five commits are owed, beyond which another adds nothing.
CREATE FUNCTION bloomguard.is_most_debt(paid_at bigint, longest bigint) RETURNS boolean LANGUAGE sql AS $$
    SELECT (paid_at - bloomguard.microseconds()) / bloomguard.commit_cost(longest) = 5
$$;

-- A subscriber and a materialized view's refresh run as security-restricted operations, in which a
-- deferred trigger is an error. So is CLOSE, which finds that out without using a transaction id.
CREATE FUNCTION bloomguard.may_defer() RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE 'CLOSE bloomguard_has_no_such_cursor';
    RETURN true;
EXCEPTION
    WHEN invalid_cursor_name THEN RETURN true;
    WHEN insufficient_privilege THEN RETURN false;
END $$;

-- Keeps the windows of this transaction's other keys from being renewed while it sleeps for one, so
-- that it waits for the longest of them and not for their sum.
CREATE FUNCTION bloomguard.hold_other_gates() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    gate text;
BEGIN
    FOR gate IN
        SELECT bloomguard.hidden('gate', tag) FROM bloomguard.tags() tag
        WHERE current_setting('bloomguard.first_' || tag, true) <> ''
    LOOP
        EXECUTE 'LOCK ' || gate || ' IN ROW SHARE MODE';
    END LOOP;
END $$;
