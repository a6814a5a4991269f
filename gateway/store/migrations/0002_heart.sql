-- Findings, in their connection's signal time.

CREATE TABLE beats (
    connection INTEGER NOT NULL,
    time_s REAL NOT NULL,
    rr_ms REAL,
    label TEXT NOT NULL,
    confidence REAL NOT NULL,
    PRIMARY KEY (connection, time_s)
) WITHOUT ROWID;

CREATE TABLE heart_minutes (
    connection INTEGER NOT NULL,
    start_s REAL NOT NULL,
    end_s REAL NOT NULL,
    mean_bpm REAL,
    min_bpm REAL,
    max_bpm REAL,
    beats INTEGER NOT NULL,
    supraventricular_beats INTEGER NOT NULL,
    ventricular_beats INTEGER NOT NULL,
    coverage REAL NOT NULL,
    PRIMARY KEY (connection, start_s)
) WITHOUT ROWID;

CREATE TABLE hrv (
    connection INTEGER NOT NULL,
    start_s REAL NOT NULL,
    end_s REAL NOT NULL,
    avnn_ms REAL,
    sdnn_ms REAL,
    rmssd_ms REAL,
    pnn50_pct REAL,
    sd1_ms REAL,
    sd2_ms REAL,
    vlf_ms2 REAL,
    lf_ms2 REAL,
    hf_ms2 REAL,
    lf_hf REAL,
    coverage REAL NOT NULL,
    reason TEXT NOT NULL,
    PRIMARY KEY (connection, start_s)
) WITHOUT ROWID;

CREATE TABLE transmissions (
    connection INTEGER NOT NULL,
    start_s REAL NOT NULL,
    end_s REAL NOT NULL,
    summary_hex TEXT NOT NULL,
    sent_bytes INTEGER NOT NULL,
    full_bytes INTEGER NOT NULL,
    reason TEXT NOT NULL,
    PRIMARY KEY (connection, start_s)
) WITHOUT ROWID;

CREATE TABLE raw_spans (
    connection INTEGER NOT NULL,
    start_s REAL NOT NULL,
    end_s REAL NOT NULL,
    reason TEXT NOT NULL,
    PRIMARY KEY (connection, start_s)
) WITHOUT ROWID;
