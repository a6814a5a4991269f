"""Simulated wearables."""
