"""What the profile and growth commands share."""
