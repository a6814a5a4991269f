"""The ward: a collector from MQTT into PostgreSQL, and its page."""
