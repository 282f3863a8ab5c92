-- Waits for other installers to leave a `home` of an older version, which they may upgrade or drop.
BEGIN
    EXECUTE concat('LOCK ', home.name, '.filters IN SHARE UPDATE EXCLUSIVE MODE');
    IF NOT EXISTS (SELECT FROM (<homes.sql>) homes WHERE name = home.name AND version = home.version) THEN
        RAISE lock_not_available;
    END IF;
EXCEPTION WHEN undefined_table OR invalid_schema_name THEN
    RAISE lock_not_available;
END;
