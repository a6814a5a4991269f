"""Stored data summed up for people: trends and strips, which the page shows too, and the PDF."""
