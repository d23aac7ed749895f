"""Running a schedule on a beam, and what comes back."""
