CREATE TABLE cardiac_timing (
    connection INTEGER NOT NULL,
    time_s REAL NOT NULL,
    q_ms REAL,
    s_ms REAL,
    mc_ms REAL,
    ao_ms REAL,
    peak_ejection_ms REAL,
    ac_ms REAL,
    emd_ms REAL,
    ivct_ms REAL,
    pep_ms REAL,
    ret_ms REAL,
    lvet_ms REAL,
    sys_ms REAL,
    cc REAL,
    reason TEXT NOT NULL,
    PRIMARY KEY (connection, time_s)
) WITHOUT ROWID;

CREATE TABLE timing_windows (
    connection INTEGER NOT NULL,
    start_s REAL NOT NULL,
    end_s REAL NOT NULL,
    method TEXT NOT NULL,
    beats_used REAL NOT NULL,
    heart_rate_bpm REAL,
    emd_ms REAL,
    emd_spread_ms REAL,
    ivct_ms REAL,
    ivct_spread_ms REAL,
    pep_ms REAL,
    pep_spread_ms REAL,
    ret_ms REAL,
    ret_spread_ms REAL,
    lvet_ms REAL,
    lvet_spread_ms REAL,
    sys_ms REAL,
    sys_spread_ms REAL,
    cc REAL,
    cc_spread REAL,
    cc_change_pct REAL,
    lvef_pct REAL,
    lvef_uncertainty_pct REAL,
    lvef_text TEXT NOT NULL,
    reason TEXT NOT NULL,
    PRIMARY KEY (connection, start_s)
) WITHOUT ROWID;

CREATE TABLE steps (
    connection INTEGER NOT NULL,
    time_s REAL NOT NULL,
    length_m REAL,
    PRIMARY KEY (connection, time_s)
) WITHOUT ROWID;

CREATE TABLE activity_minutes (
    connection INTEGER NOT NULL,
    start_s REAL NOT NULL,
    end_s REAL NOT NULL,
    steps INTEGER NOT NULL,
    cadence_spm REAL,
    distance_m REAL,
    posture_changes INTEGER NOT NULL,
    movement_g REAL,
    level TEXT NOT NULL,
    coverage REAL NOT NULL,
    PRIMARY KEY (connection, start_s)
) WITHOUT ROWID;

CREATE TABLE intensity_minutes (
    connection INTEGER NOT NULL,
    start_s REAL NOT NULL,
    end_s REAL NOT NULL,
    intensity_pct REAL,
    zone INTEGER,
    PRIMARY KEY (connection, start_s)
) WITHOUT ROWID;
