"""Schedules, and the one mapping from them to a kick. Nothing here knows of Xsuite."""
