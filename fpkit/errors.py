"""The ways in which fpkit refuses."""


class FPError(Exception):
    """Base of every refusal. The message names the cause and says what to do."""


class FormError(FPError):
    """The problem has a part that no transform can bound."""


class DataError(FPError, ValueError):
    """A number is unusable: not finite, missing, of the wrong sign, or not positive definite."""


class ShapeError(FPError, ValueError):
    """Shapes clash."""


class OptionError(FPError, ValueError):
    """An option is unknown, out of range, or does not fit the problem."""


class LimitError(FPError):
    """The model is past a stated limit of size or nesting."""


class SolverError(FPError):
    """The conic solver failed before there was a feasible point to return."""


class DomainError(DataError):
    """A ratio is not defined at a point, or has a sign there that its bound does not allow."""


class MissingValueError(DataError):
    """A parameter, or a variable that a check needs, has no value."""
