"""What every stage needs: exceptions, checks, numbers, progress and safe writing."""
