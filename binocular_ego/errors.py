"""The exceptions that bad input raises. Each message names the cause and the cure."""


class BinocularEgoError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(BinocularEgoError):
    """A file or message is missing, damaged or ambiguous."""


class RigError(BinocularEgoError):
    """The calibration, the kinematics or the joint readings cannot describe this rig."""


class SettingsError(BinocularEgoError):
    """A setting is unknown or out of range."""


class OutputError(BinocularEgoError):
    """A result cannot be written."""


class HeadError(BinocularEgoError):
    """A pan-tilt device does not answer, or refuses."""


class RegistrationError(BinocularEgoError):
    """The points cannot determine the transform."""
