-- Logs the keys of the rows that a statement has added, in arrays of up to 2,000.
-- This is the body of the function that a key's statement trigger calls.
#variable_conflict use_column
DECLARE
    new_labels text;
    new_keys text[];
    new_key text;
    bytes bigint;
    place tid;
BEGIN
    -- A block that catches errors must not write, or it would use a transaction id of its own.
    BEGIN
        {read_labels}
        new_keys := ARRAY({select_keys} LIMIT 2001);
    EXCEPTION WHEN OTHERS THEN  -- A column was renamed or dropped. The write must go through.
        new_labels := 'unknown';
        new_keys := ARRAY[''];
    END;
    IF cardinality(new_keys) NOT BETWEEN 1 AND 2000 THEN
        IF cardinality(new_keys) = 0 THEN
            RETURN NULL;
        END IF;
        new_keys := ARRAY[]::text[];
        bytes := 0;
        FOR new_key IN EXECUTE {select_keys_quoted} LOOP  -- planned each time, since loads differ in size
            IF cardinality(new_keys) = 2000 OR bytes > 1000000 THEN
                place := bloomguard.append_{tag}(new_keys, new_labels);
                new_keys := ARRAY[]::text[];
                bytes := 0;
            END IF;
            new_keys := array_append(new_keys, new_key);
            bytes := bytes + octet_length(new_key);
        END LOOP;
    END IF;
    <append.sql>
    RETURN NULL;
END
