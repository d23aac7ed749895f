"""Compiling, caching and running C code on Xsuite's contexts."""
