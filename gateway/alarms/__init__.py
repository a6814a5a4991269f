"""Alarms: which are active, and how people are told."""
