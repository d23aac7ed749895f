"""Choosing schedules by trying them on a fused model."""
