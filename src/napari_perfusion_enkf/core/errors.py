"""The one exception that users are meant to read."""


class InputError(ValueError):
    """The input or a setting cannot be used. The message names the cause and the way on.

    Examples
    --------
    >>> from napari_perfusion_enkf import Curve
    >>> try:
    ...     Curve([0, 2, 1], [0, 5, 3])
    ... except InputError as error:
    ...     print(error)
    Times must rise, but 1 s follows 2 s.
    """
