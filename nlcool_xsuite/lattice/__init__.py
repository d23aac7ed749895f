"""Lines: loading them, slicing them, and finding places in them."""
