"""The binocular-ego command."""
