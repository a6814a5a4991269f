-- UTC is boot time plus the boot's offset. An imported recording has a boot of its own.
CREATE TABLE boots (
    id INTEGER PRIMARY KEY,
    boot_id TEXT NOT NULL,
    offset_s REAL NOT NULL,
    synchronised INTEGER NOT NULL
);

CREATE TABLE connections (
    id INTEGER PRIMARY KEY,
    device TEXT NOT NULL,
    driver TEXT NOT NULL,
    boot INTEGER NOT NULL,
    imported INTEGER NOT NULL,
    first_s REAL NOT NULL,  -- boot time, as is last_s
    last_s REAL NOT NULL,
    end_reason TEXT         -- NULL while it lasts
);
CREATE INDEX connections_by_device ON connections (device);

CREATE TABLE streams (
    id INTEGER PRIMARY KEY,
    connection INTEGER NOT NULL,
    position INTEGER NOT NULL,
    name TEXT NOT NULL,
    rate_hz REAL,
    start_s REAL NOT NULL,
    channels TEXT NOT NULL  -- JSON
);
CREATE INDEX streams_by_connection ON streams (connection);

-- Boot time is signal time plus an offset, interpolated between anchors.
CREATE TABLE anchors (
    stream INTEGER NOT NULL,
    time_s REAL NOT NULL,
    offset_s REAL NOT NULL,
    PRIMARY KEY (stream, time_s)
) WITHOUT ROWID;

-- Ids give the order of storing, which retention follows.
CREATE TABLE blocks (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    stream INTEGER NOT NULL,
    start_s REAL NOT NULL,
    first INTEGER NOT NULL,
    length INTEGER NOT NULL,
    data BLOB NOT NULL
);
CREATE UNIQUE INDEX blocks_by_time ON blocks (stream, start_s, first);

CREATE TABLE gaps (
    stream INTEGER NOT NULL,
    start_s REAL NOT NULL,
    end_s REAL NOT NULL,
    first INTEGER NOT NULL,
    length INTEGER NOT NULL,
    cause TEXT NOT NULL,
    PRIMARY KEY (stream, start_s, first)
) WITHOUT ROWID;

-- In boot time, since a lost device or a failing disk has no signal time.
CREATE TABLE events (
    id INTEGER PRIMARY KEY,
    device TEXT NOT NULL,  -- empty for the gateway itself
    boot INTEGER NOT NULL,
    connection INTEGER,
    name TEXT NOT NULL,
    onset_s REAL NOT NULL,
    raised_s REAL NOT NULL,
    end_s REAL,
    priority TEXT NOT NULL,
    alarm INTEGER NOT NULL,
    detail TEXT NOT NULL,
    acknowledged INTEGER NOT NULL
);
CREATE INDEX events_by_time ON events (boot, device, end_s);

-- Notices that no receiver has taken yet.
CREATE TABLE notices (
    id INTEGER PRIMARY KEY,
    receiver TEXT NOT NULL,
    content TEXT NOT NULL  -- JSON
);

-- Small JSON values that outlive a connection or a restart.
CREATE TABLE memory (
    owner TEXT NOT NULL,  -- a device's id, or empty for the gateway
    key TEXT NOT NULL,
    value TEXT NOT NULL,
    PRIMARY KEY (owner, key)
) WITHOUT ROWID;

-- The newest block at each age of the gateway, counted in seconds of running.
CREATE TABLE age_marks (
    age_s REAL PRIMARY KEY,
    block INTEGER NOT NULL
) WITHOUT ROWID;
