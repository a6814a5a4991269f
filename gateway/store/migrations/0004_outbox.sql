-- What waits for the uplink. Raw signal is not copied here: its row refers to the blocks.
CREATE TABLE outbox (
    position INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    rank INTEGER NOT NULL,  -- the lowest is sent first and dropped last
    subject TEXT,           -- a later item on the same subject takes its place
    queued_boot INTEGER NOT NULL,
    queued_s REAL NOT NULL,
    boot INTEGER NOT NULL,  -- that of its times
    bytes INTEGER NOT NULL, -- about the size of its message
    fields TEXT NOT NULL,   -- JSON
    times TEXT NOT NULL     -- JSON: more fields, in boot time until they are sent
);
CREATE INDEX outbox_by_rank ON outbox (rank);
CREATE INDEX outbox_by_subject ON outbox (subject) WHERE subject IS NOT NULL;

CREATE TABLE outbox_totals (
    rank INTEGER PRIMARY KEY,
    items INTEGER NOT NULL,
    bytes INTEGER NOT NULL,
    dropped INTEGER NOT NULL
);

CREATE TRIGGER outbox_grows AFTER INSERT ON outbox BEGIN
    INSERT INTO outbox_totals VALUES (new.rank, 1, new.bytes, 0)
    ON CONFLICT DO UPDATE SET items = items + 1, bytes = bytes + new.bytes;
END;

CREATE TRIGGER outbox_shrinks AFTER DELETE ON outbox BEGIN
    UPDATE outbox_totals SET items = items - 1, bytes = bytes - old.bytes WHERE rank = old.rank;
END;

-- Alarms whose end has not been queued, so that it still is after a power cut.
CREATE TABLE outbox_open_alarms (event INTEGER PRIMARY KEY);
