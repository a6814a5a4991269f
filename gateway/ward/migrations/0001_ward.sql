-- Collectors of one database share a subscription. Its name is random, so that no gateway can
-- join it and swallow a share of the others' messages.
CREATE TABLE subscription (name text NOT NULL);
INSERT INTO subscription VALUES (replace(gen_random_uuid()::text, '-', ''));

CREATE TABLE gateways (
    id text PRIMARY KEY,
    heard timestamptz NOT NULL,
    status jsonb NOT NULL,
    -- Collectors may store a last will and a status in either order, so each names its session.
    ended_sessions text[] NOT NULL DEFAULT '{}',
    offered_rules text,
    offered timestamptz
) WITH (fillfactor = 50);

CREATE TABLE alarms (
    gateway text,
    event bigint,
    device text NOT NULL,  -- empty for the gateway itself
    name text NOT NULL,
    priority text NOT NULL,
    detail text NOT NULL,
    acknowledged boolean NOT NULL,  -- at the bedside
    onset timestamptz NOT NULL,
    raised timestamptz NOT NULL,
    ended timestamptz,
    clock_synchronised boolean NOT NULL,
    received timestamptz NOT NULL DEFAULT clock_timestamp(),
    seen timestamptz,  -- acknowledged on the ward's page
    PRIMARY KEY (gateway, event)
);
CREATE INDEX ON alarms (gateway, device, onset);
CREATE INDEX ON alarms (onset);
CREATE INDEX ON alarms (received) WHERE ended IS NULL OR (NOT acknowledged AND seen IS NULL);

CREATE TABLE summaries (
    gateway text,
    id text,
    device text NOT NULL,
    started timestamptz NOT NULL,
    ended timestamptz NOT NULL,
    reason text NOT NULL,  -- empty for a normal window
    clock_synchronised boolean NOT NULL,
    beats bigint NOT NULL,
    heart_rate_bpm real,
    avnn_ms real,
    sdnn_ms real,
    rmssd_ms real,
    pnn50_pct real,
    lf_ms2 real,
    hf_ms2 real,
    lf_hf real,
    coverage real,
    PRIMARY KEY (gateway, id)
);
CREATE INDEX ON summaries (gateway, device, started);

CREATE TABLE activity (
    gateway text,
    device text,
    date date,
    as_of timestamptz NOT NULL,
    steps bigint,
    distance_m real,
    measured_minutes real NOT NULL,
    active_minutes real NOT NULL,
    posture_changes bigint NOT NULL,
    zone_minutes real[] NOT NULL,
    PRIMARY KEY (gateway, device, date)
);

CREATE TABLE raw_windows (
    gateway text,
    id text,
    device text NOT NULL,
    started timestamptz NOT NULL,
    ended timestamptz NOT NULL,
    reason text NOT NULL,
    clock_synchronised boolean NOT NULL,
    request text,
    connection bigint NOT NULL,
    start_s double precision NOT NULL,  -- from the connection's start
    end_s double precision NOT NULL,
    message bytea NOT NULL,  -- as it came
    analyse_after timestamptz,  -- NULL when nothing is left to do
    attempts integer NOT NULL DEFAULT 0,
    analysis jsonb,
    PRIMARY KEY (gateway, id)
);
ALTER TABLE raw_windows ALTER message SET STORAGE EXTERNAL;  -- it is compressed already
CREATE INDEX ON raw_windows (gateway, device, started);
CREATE INDEX ON raw_windows (gateway, connection, start_s);
CREATE INDEX ON raw_windows (analyse_after) WHERE analyse_after IS NOT NULL;

CREATE TABLE set_aside (
    digest text PRIMARY KEY,  -- of topic and message
    topic text NOT NULL,
    fault text NOT NULL,
    size_bytes integer NOT NULL,
    message bytea NOT NULL,  -- only the start of an oversized one
    received timestamptz NOT NULL DEFAULT clock_timestamp()
);

-- A gateway gets the latest set that names it, or that names none.
CREATE TABLE rule_sets (
    number bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    gateway text,
    version text NOT NULL,
    rules jsonb NOT NULL,
    created timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON rule_sets (gateway, number);

CREATE TABLE requests (
    id text PRIMARY KEY,
    gateway text NOT NULL,
    device text NOT NULL,
    started timestamptz NOT NULL,
    ended timestamptz NOT NULL,
    created timestamptz NOT NULL DEFAULT now(),
    offered timestamptz,
    parts bigint,  -- NULL until it is answered
    refusal text
);
CREATE INDEX ON requests (gateway, device, started);
CREATE INDEX ON requests (created) WHERE parts IS NULL;

CREATE VIEW gateway_states AS
SELECT id, heard, status,
    status->>'session' = ANY (ended_sessions)
        OR heard < now() - (2 * (status->>'every_s')::real + 10) * interval '1 s' AS silent,
    greatest(
        (SELECT max(number) FROM rule_sets WHERE gateway = g.id),
        (SELECT max(number) FROM rule_sets WHERE gateway IS NULL)) AS rule_set
FROM gateways g;
