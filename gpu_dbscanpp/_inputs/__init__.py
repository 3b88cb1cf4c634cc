"""The caller's data and parameters: checked, and made into points."""
