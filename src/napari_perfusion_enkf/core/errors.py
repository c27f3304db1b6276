"""The one exception that users are meant to read."""


class InputError(ValueError):
    """The input or a setting cannot be used. The message names the cause and the way on."""
