"""Models as users have them, turned into parts."""
