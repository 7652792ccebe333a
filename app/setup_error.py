"""Apart from the settings, so that the command line can catch it without loading them."""


class SetupError(Exception):
    """A command cannot run as it is configured. The message says what to change."""
