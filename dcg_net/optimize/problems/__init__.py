"""What the user states and gets."""
