"""Choosing schedules by trying them on a reduced model."""
