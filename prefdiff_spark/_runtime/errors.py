"""Faults that the user can mend. Each message names the cause and the fix."""


class PrefdiffError(ValueError):
    """A fault in the settings or the input; the jobs exit with status 2."""


class SettingsError(PrefdiffError):
    """A flag, key or argument that is wrong, or a combination with no meaning."""


class DataError(PrefdiffError):
    """Input that is missing, malformed, ambiguous or empty."""
